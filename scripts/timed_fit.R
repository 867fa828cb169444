# As timed_fit.py, for lme4:  Rscript timed_fit.R DATA.csv FORMULA CALLS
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
  control <- lme4::lmerControl(check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
  for (call in seq_len(as.integer(arguments[3]))) {
    seconds <- system.time(fit <- lme4::lmer(as.formula(arguments[2]), data, control = control))[[3]]
    if (fit@optinfo$conv$opt != 0) stop("did not converge")
    cat(sprintf('{"seconds": %f, "peak": %f}\n', seconds, peak_megabytes()))
    flush(stdout())
  }
}, error = function(e) cat(sprintf('{"failure": "%s"}\n', gsub("[^[:alnum:] ]", "", conditionMessage(e)))))
