# As timed_fit.py, for lme4:  Rscript timed_fit.R DATA.csv FORMULA CALLS FAMILY
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
cat("ready\n")
flush(stdout())

peak_megabytes <- function() {
  if (!file.exists("/proc/self/status")) return(sum(gc()[, 6]))
  as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) * 1024 / 1e6
}

tryCatch({
  # By default lme4 refuses more effects than rows, and spends time on a final Hessian.
  settings <- list(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
  model <- as.formula(arguments[2])
  fitter <- if (arguments[4] == "gaussian") {
    function() lme4::lmer(model, data, control = do.call(lme4::lmerControl, settings))
  } else {
    function() lme4::glmer(model, data, arguments[4], do.call(lme4::glmerControl, settings))
  }
  for (call in seq_len(as.integer(arguments[3]))) {
    seconds <- system.time(fit <- fitter())[[3]]
    if (fit@optinfo$conv$opt != 0) stop("did not converge")
    cat(sprintf('{"seconds": %f, "peak": %f}\n', seconds, peak_megabytes()))
    flush(stdout())
  }
}, error = function(e) cat(sprintf('{"failure": "%s"}\n', gsub("[^[:alnum:] ]", "", conditionMessage(e)))))
