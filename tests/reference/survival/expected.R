# Writes registry.csv, which is simulated, and expected.json. Run it in this folder: Rscript expected.R
suppressMessages({library(survival); library(riskRegression); library(prodlim); library(jsonlite)})

set.seed(1)
n <- 1500
d <- data.frame(x1 = round(rnorm(n), 2), x2 = round(rnorm(n), 2), site = sample(60, n, TRUE))
d$a <- rbinom(n, 1, plogis(0.5 * d$x1))
ends <- cbind(
  rexp(n, 0.12 * exp(0.4 * d$x2)),
  rexp(n, 0.2 * exp(0.5 * d$x1 + 0.3 * d$x2 - 0.4 * d$a)),
  rexp(n, 0.08 * exp(0.3 * d$x1))
)
d$time <- ceiling(100 * apply(ends, 1, min)) / 100 # so that many times tie
d$status <- apply(ends, 1, which.min) - 1 # 0 censored, 1 the event, 2 a competing event
d$entry <- ifelse(runif(n) < 0.4, floor(100 * runif(n) * pmin(d$time, 3)) / 100, 0)
write.csv(d, "registry.csv", row.names = FALSE)
d <- read.csv("registry.csv")
d$id <- seq_len(n)
times <- 1:5

by_arm <- function(of) lapply(split(d, d$a), of)
kaplan_meier <- function(formula) by_arm(function(arm) {
  fit <- survfit(formula, arm, id = id, robust = TRUE)
  at <- summary(fit, times = times)
  # Restricted means count from time zero, whatever the first entry.
  mean <- sum(diff(c(0, pmin(fit$time, 5))) * c(1, head(fit$surv, -1)))
  list(risk = 1 - at$surv, se = at$std.err, at_risk = at$n.risk, mean = mean)
})
hazard_ratio <- function(formula, cluster = d$id) {
  fit <- do.call(coxph, list(formula, d, ties = "breslow", cluster = cluster))
  list(log_ratio = unname(coef(fit)[1]), se = sqrt(vcov(fit)[1, 1]))
}
d$arm <- factor(d$a)
doubly_robust <- function(d) {
  # With tied times this version's AIPTW (-0.012) strays from its own g-formula (-0.089) and IPTW (-0.086).
  # So ties are broken, with events first.
  d$time <- d$time - 0.004 * d$id / n - 0.005 * (d$status > 0) + 0.0045
  fit <- ate(
    CSC(Hist(time, status) ~ arm + x1 + x2, d), data = d, times = 5, cause = 1, estimator = "AIPTW", verbose = FALSE,
    treatment = glm(arm ~ x1 + x2, binomial, d),
    censor = coxph(Surv(time, status == 0) ~ arm + x1 + x2, d, x = TRUE)
  )
  list(risk = fit$meanRisk$estimate, difference = fit$diffRisk$estimate, se = fit$diffRisk$se)
}

write_json(list(
  source = sprintf("R's survival %s and riskRegression %s", packageVersion("survival"), packageVersion("riskRegression")),
  any_event = kaplan_meier(Surv(time, status > 0) ~ 1),
  delayed_entry = kaplan_meier(Surv(entry, time, status > 0) ~ 1),
  mean_se = by_arm(function(arm) unname(summary(survfit(Surv(time, status > 0) ~ 1, arm), rmean = 5)$table["se(rmean)"])),
  incidence = by_arm(function(arm) {
    at <- summary(survfit(Surv(time, factor(status)) ~ 1, arm), times = times)
    list(risk = at$pstate[, 2], se = at$std.err[, 2])
  }),
  median_follow_up = unname(quantile(survfit(Surv(time, status == 0) ~ 1, d), 0.5)$quantile),
  crude = hazard_ratio(Surv(time, status == 1) ~ a),
  adjusted = hazard_ratio(Surv(time, status == 1) ~ a + x1 + x2),
  adjusted_with_entry = hazard_ratio(Surv(entry, time, status == 1) ~ a + x1 + x2),
  adjusted_by_site = hazard_ratio(Surv(time, status == 1) ~ a + x1 + x2, d$site),
  p_constant = cox.zph(coxph(Surv(time, status == 1) ~ a + x1 + x2, d, ties = "breslow"), "rank")$table["a", "p"],
  ate = doubly_robust(d)
), "expected.json", auto_unbox = TRUE, digits = 10, pretty = TRUE)
