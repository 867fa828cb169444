# As timed_small.py, for lme4:  Rscript timed_small.R MODELS.csv FOLDER
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
models <- read.csv(arguments[1])
for (k in seq_len(nrow(models))) {
  data <- read.csv(file.path(arguments[2], paste0(models$data[k], ".csv")), stringsAsFactors = TRUE)
  model <- as.formula(models$formula[k])
  family <- models$family[k]
  seconds <- system.time(gcFirst = FALSE, suppressMessages(suppressWarnings({
    fit <- if (family == "gaussian") lmer(model, data) else glmer(model, data, family)
    summary(fit)
    ranef(fit)
    predict(fit, data)
  })))[[3]]
  stopifnot(fit@optinfo$conv$opt == 0)
  cat(seconds, "\n")
}
