# Write tests/likelihoods/in_r.json: the estimates of nlme, glmmTMB, metafor, lme4 and ordinal for
# the cases of tests/nuts/cases.csv. Run it from the root of the repository.
suppressMessages({library(nlme); library(glmmTMB); library(metafor); library(ordinal)})
cases <- read.csv("tests/nuts/cases.csv", row.names = "name")
read <- function(case) read.csv(sprintf("examples/data/%s.csv", cases[case, "data"]), stringsAsFactors = TRUE)
formula_of <- function(case) as.formula(cases[case, "formula"])

# Each gives the fixed effects, their standard errors, the levels' standard deviations and
# correlations from the outermost in, and the likelihood's own parameters as `summary` has them.
# A Gaussian model also gives its restricted log likelihood.
found <- function(beta, se, groups, own = NULL, reml = NULL) {
  lapply(list(beta = beta, se = se, groups = groups, own = own, reml = reml), as.numeric)
}
spreads <- function(levels) unlist(lapply(rev(levels), function(S) {
  c(sqrt(diag(S)), cov2cor(S)[upper.tri(S)])
}))
by_nlme <- function(fit, own) {
  found(fixef(fit), sqrt(diag(vcov(fit))), sqrt(getVarCov(fit)[1]), own(fit), logLik(fit))
}
natural <- function(part) coef(part, unconstrained = FALSE)
with_rho <- function(fit) c(fit$sigma, natural(fit$modelStruct$corStruct))
by_tmb <- function(case, family, own, ...) {
  fit <- glmmTMB(formula_of(case), read(case), family, ...)
  stopifnot(fit$fit$convergence == 0)
  found(fixef(fit)$cond, sqrt(diag(vcov(fit)$cond)), spreads(VarCorr(fit)$cond), own(fit),
        if (fit$modelInfo$REML) logLik(fit))
}
zeros <- function(fit) plogis(fixef(fit)$zi)
both <- function(fit) c(sigma(fit), zeros(fit))
shape <- function(fit) sigma(fit)^-2
tails <- function(fit) c(sigma(fit), family_params(fit))
by_metafor <- function(case, fixed, random) {
  data <- read(case)
  fit <- rma.mv(fixed, 1 / precision, random = random, data = data, control = list(REMLf = FALSE))
  found(coef(fit), fit$se, sqrt(fit$sigma2), NULL, logLik(fit))
}
by_lme4 <- function(case, link) {
  fit <- lme4::glmer(formula_of(case), read(case), binomial(link), nAGQ = 25)
  found(fixef(fit), sqrt(diag(as.matrix(vcov(fit)))), spreads(VarCorr(fit)))
}
by_clmm <- function(case, link) {
  data <- read(case)
  response <- all.vars(formula_of(case))[1]
  data[[response]] <- ordered(data[[response]])
  fit <- clmm(formula_of(case), data, link = link, nAGQ = 10)
  found(fit$beta, sqrt(diag(vcov(fit)))[names(fit$beta)], fit$ST[[1]], fit$alpha)
}

pinned <- list(
  "sleepstudy-ar" = by_nlme(
    lme(Reaction ~ Days, read("sleepstudy-ar"), ~ 1 | Subject, corAR1(form = ~ Days)), with_rho),
  Ovary = by_nlme(
    lme(follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), read("Ovary"), ~ 1 | Mare,
        corCAR1(form = ~ I(20 * Time))), with_rho),
  "Orthodont-sigma" = by_nlme(
    lme(distance ~ age * Sex, read("Orthodont-sigma"), ~ 1 | Subject, weights = varIdent(form = ~ 1 | Sex)),
    function(fit) {
      ratios <- coef(fit$modelStruct$varStruct, unconstrained = FALSE, allCoef = TRUE)
      log(c(fit$sigma * ratios[["Female"]], ratios[["Male"]] / ratios[["Female"]]))
    }),
  "Exam-sigma" = by_tmb("Exam-sigma", gaussian, function(fit) fixef(fit)$disp,
                        dispformula = ~ sex + standLRT, REML = TRUE),
  schools = by_metafor("schools", effect ~ 1, ~ 1 | school),
  bcg = by_metafor("bcg", yi ~ ablat, ~ 1 | trial),
  konstantopoulos2011 = by_metafor("konstantopoulos2011", yi ~ 1, ~ 1 | district / school),
  "cbpp-probit" = by_lme4("cbpp-probit", "probit"),
  "bacteria-probit" = by_lme4("bacteria-probit", "probit"),
  "cbpp-cloglog" = by_lme4("cbpp-cloglog", "cloglog"),
  "bacteria-cloglog" = by_lme4("bacteria-cloglog", "cloglog"),
  wine = by_clmm("wine", "logit"),
  soup = by_clmm("soup", "probit"),
  cake = by_tmb("cake", Gamma("log"), shape),
  "sleepstudy-gamma" = by_tmb("sleepstudy-gamma", Gamma("log"), shape),
  Gasoline = by_tmb("Gasoline", beta_family, sigma),
  Machines = by_tmb("Machines", beta_family, sigma),
  "Orthodont-t" = by_tmb("Orthodont-t", t_family, tails),
  "sleepstudy-t" = by_tmb("sleepstudy-t", t_family, tails),
  "epil-inflated" = by_tmb("epil-inflated", poisson, zeros, ziformula = ~ 1),
  "grouseticks-inflated" = by_tmb("grouseticks-inflated", poisson, zeros, ziformula = ~ 1),
  "Arabidopsis-inflated" = by_tmb("Arabidopsis-inflated", nbinom2, both, ziformula = ~ 1),
  "epil-both" = by_tmb("epil-both", nbinom2, both, ziformula = ~ 1)
)
numbers <- function(values) sprintf("[%s]", paste(sprintf("%.10g", values), collapse = ", "))
object <- function(parts, between) paste(sprintf('"%s": %s', names(parts), parts), collapse = between)
fits <- sapply(pinned, function(fit) sprintf("{%s}", object(sapply(fit, numbers), ", ")))
writeLines(sprintf("{\n%s\n}", object(fits, ",\n")), "tests/likelihoods/in_r.json")
