# Writes the results of mgcv and lme4. From tests/: Rscript peers/scripts/r_peers.R
suppressMessages({library(mgcv); library(lme4); library(jsonlite)})
folder <- "peers/results"
points <- read.csv(file.path(folder, "simulated.csv"))
points$basis <- as.matrix(read.csv(file.path(folder, "smooth_basis.csv")))
shown <- seq(1, nrow(points), by = 15)  # the rows whose predictions are kept

save_results <- function(package, results) {
  record <- list(package = package, version = as.character(packageVersion(package)), results = results)
  write_json(record, file.path(folder, paste0(package, ".json")), auto_unbox = TRUE, digits = I(9), pretty = TRUE)
}
as_text <- function(call) paste(trimws(deparse(call)), collapse = " ")

describe_gam <- function(fit, call) {
  predicted <- predict(fit, type = "response", se.fit = TRUE)
  slope_at <- function(step) predict(fit, transform(points, z = z + step), type = "response")
  list(
    call = call,
    x = coef(fit)[["x"]],
    x_se = sqrt(vcov(fit)["x", "x"]),
    fitted = as.vector(predicted$fit[shown]),
    fitted_se = as.vector(predicted$se.fit[shown]),
    mean_slope = mean(slope_at(1e-4) - slope_at(-1e-4)) / 2e-4
  )
}

# With mgcv's own basis and penalty.
own_basis <- function(call) describe_gam(eval(call), as_text(call))

# With geochoice's basis under a ridge penalty, whose log has geochoice's prior N(log 16, 3^2) beside mgcv's REML score.
# With fixed_weights, the score's derivative takes the working weights as given, as in Breslow and Clayton's PQL.
same_basis <- function(family, fixed_weights = FALSE) {
  fit_at <- function(log_precision) {
    penalty <- list(basis = list(diag(10), sp = exp(log_precision)))
    gam(is_curved ~ x + z + basis, family = family, data = points, paraPen = penalty, method = "REML")
  }
  score <- function(log_precision) fit_at(log_precision)$gcv.ubre + (log_precision - log(16))^2 / 18
  derivative <- function(log_precision) {
    fit <- fit_at(log_precision)
    second_moment <- sum(coef(fit)[-(1:3)]^2 + diag(vcov(fit))[-(1:3)])
    (exp(log_precision) * second_moment - 10) / 2 + (log_precision - log(16)) / 9
  }
  if (fixed_weights) {
    fit <- fit_at(uniroot(derivative, c(-4, 8), tol = 1e-8)$root)
  } else {
    fit <- fit_at(optimize(score, c(-4, 8), tol = 1e-6)$minimum)
  }
  list(
    call = sprintf("gam(is_curved ~ x + z + basis, binomial('%s'), paraPen = a ridge, method = 'REML')", family$link),
    params = unname(coef(fit)),
    bse = unname(sqrt(diag(vcov(fit)))),
    fitted = as.vector(fitted(fit)[shown])
  )
}

save_results("mgcv", list(
  probit = own_basis(quote(gam(is_curved ~ x + s(z), binomial("probit"), points, method = "REML"))),
  logit = own_basis(quote(gam(is_curved ~ x + s(z), binomial("logit"), points, method = "REML"))),
  tobit = own_basis(quote(gam(curved ~ x + s(z), gaussian(), points, method = "REML"))),
  "probit same basis" = same_basis(binomial("probit")),
  "logit same basis" = same_basis(binomial("logit")),
  "logit fixed weights" = same_basis(binomial("logit"), fixed_weights = TRUE)
))

mixed <- function(call) {
  fit <- eval(call)
  effects <- as.data.frame(ranef(fit, condVar = TRUE))
  list(
    call = as_text(call),
    params = unname(fixef(fit)),
    bse = unname(sqrt(diag(as.matrix(vcov(fit))))),
    sd_group = attr(VarCorr(fit)$group, "stddev")[[1]],
    sigma = sigma(fit),
    llf = as.numeric(logLik(fit)),
    effects = effects$condval,
    effects_sd = effects$condsd
  )
}

save_results("lme4", list(
  probit = mixed(quote(glmer(is_grouped ~ x + z + (1 | group), points, binomial("probit"), nAGQ = 25))),
  linear = mixed(quote(lmer(grouped ~ x + z + (1 | group), points, REML = FALSE)))
))
