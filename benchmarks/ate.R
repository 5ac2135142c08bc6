# riskRegression's doubly robust risk difference with its interval, models included. Prints it, then each round's CPU seconds.
suppressMessages({library(survival); library(riskRegression)})
data.table::setDTthreads(1)
d <- read.csv(commandArgs(TRUE)[1])
d$a <- factor(d$a)
covariates <- paste(grep("^x", names(d), value = TRUE), collapse = " + ")
on <- function(left) as.formula(paste(left, covariates))
once <- function() ate(
  do.call(coxph, list(on("Surv(time, status) ~ a +"), quote(d), x = TRUE)),
  treatment = do.call(glm, list(on("a ~"), binomial, quote(d))),
  censor = do.call(coxph, list(on("Surv(time, status == 0) ~ a +"), quote(d), x = TRUE)),
  data = d, times = 5, estimator = "AIPTW", se = TRUE, verbose = FALSE
)
seconds <- c()
for (round in 1:3) seconds[round] <- sum(system.time(fit <- once())[c("user.self", "sys.self")])
cat(unlist(fit$diffRisk[1, c("estimate", "lower", "upper")]), seconds)
