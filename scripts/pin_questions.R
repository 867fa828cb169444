# Write tests/results/questions.json: what lme4, emmeans, marginaleffects and performance answer.
# Run it from the root of the repository: Rscript scripts/pin_questions.R
suppressMessages({library(lme4); library(emmeans); library(marginaleffects)})
emm_options(lmer.df = "asymptotic")
read <- function(name) read.csv(sprintf("examples/data/%s.csv", name), stringsAsFactors = TRUE)
exam <- read("Exam"); women <- read("Contraception"); epil <- read("epil"); sleep <- read("sleepstudy")

gaussian <- lmer(normexam ~ poly(standLRT, 2) * sex + intake + (1 + standLRT | school), exam)
binary <- glmer(use ~ age + I(age^2) + urban * livch + (1 | district), women, binomial)
counts <- glmer(y ~ log(base) * trt + log(age) + (1 | subject), epil, poisson)
dispersed <- glmer.nb(y ~ log(base) * trt + log(age) + (1 | subject), epil)
slopes <- lmer(Reaction ~ Days + (1 + Days | Subject), sleep)

# Each table is its estimates, and then their standard errors.
means <- function(grid) with(summary(grid), list(summary(grid)[[attr(summary(grid), "estName")]], SE))
effects <- function(table) list(I(table$estimate), I(table$std.error))
shares <- function(model) unname(unlist(performance::r2_nakagawa(model)))[2:1]
intake <- emmeans(gaussian, "intake")
tukey <- confint(pairs(intake))
pinned <- list(
  versions = sapply(c("lme4", "emmeans", "marginaleffects", "performance"), function(p) paste(p, packageVersion(p))),
  intake = means(intake),
  pairwise = means(pairs(intake)),
  tukey = tukey$asymp.UCL - tukey$estimate,
  reference = means(contrast(intake, "trt.vs.ctrl1")),
  consecutive = means(contrast(intake, "consec")),
  sex_at = means(emmeans(gaussian, "sex", by = "standLRT", at = list(standLRT = c(-1, 1.5)))),
  livch_link = means(emmeans(binary, "livch", by = "urban")),
  livch = means(emmeans(binary, "livch", type = "response")),
  trt = means(emmeans(counts, "trt", type = "response")),
  reading = effects(avg_slopes(gaussian, variables = "standLRT", by = "sex", re.form = NA)),
  age = effects(avg_slopes(binary, variables = "age", re.form = NA)),
  children = effects(avg_slopes(binary, variables = "livch", re.form = NA)),
  base = effects(avg_slopes(counts, variables = "base", re.form = NA)),
  coef = as.vector(t(coef(slopes)$Subject)),
  r2 = lapply(list(gaussian = gaussian, binary = binary, counts = counts, dispersed = dispersed), shares)
)
jsonlite::write_json(pinned, "tests/results/questions.json", digits = 8)
