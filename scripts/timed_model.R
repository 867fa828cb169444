# Print R's package for one of workloads.MODELS, and the seconds of its fit. Used by benchmark.py.
# Rscript timed_model.R NAME DATA.csv
suppressMessages({library(nlme); library(glmmTMB); library(ordinal); library(lme4)})
words <- commandArgs(TRUE)
data <- transform(read.csv(words[2]), g = factor(g))
if (words[1] == "ordinal") data$y <- ordered(data$y)
usual <- y ~ x + (1 | g)
by_nlme <- function(...) {
  more <- list(...)
  list("nlme", function() nrow(vcov(do.call(lme, c(list(y ~ x, quote(data), ~ 1 | g), more)))) > 0)
}
by_lme4 <- function(link) list("lme4", function() {
  fit <- glmer(usual, data, binomial(link))
  nrow(vcov(fit)) > 0 && fit@optinfo$conv$opt == 0
})
by_tmb <- function(family, zeros = ~ 0) {
  list("glmmTMB", function() glmmTMB(usual, data, family, zeros)$fit$convergence == 0)
}
peer <- switch(words[1],
  ar = by_nlme(corAR1(form = ~ t)),
  uneven_ar = by_nlme(corCAR1(form = ~ t)),
  sigma = by_nlme(weights = varIdent(form = ~ 1 | z)),
  # metafor forms matrices with a row and a column for each row of the data.
  known = by_nlme(weights = varFixed(~ I(1 / w)), control = lmeControl(sigma = 1)),
  probit = by_lme4("probit"),
  cloglog = by_lme4("cloglog"),
  ordinal = list("ordinal", function() nrow(vcov(clmm(usual, data))) > 0),
  gamma = by_tmb(Gamma("log")),
  beta = by_tmb(beta_family),
  student_t = by_tmb(t_family),
  inflated_poisson = by_tmb(poisson, ~ 1),
  inflated_negative_binomial = by_tmb(nbinom2, ~ 1)
)
cat(peer[[1]], "\n")
flush(stdout())
seconds <- system.time(stopifnot(peer[[2]]()))[["elapsed"]]
cat(seconds, "\n")
