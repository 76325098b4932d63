# Simulated counts, shares and numbers with 30 groups, and their fits by lme4. Run here: Rscript counts.R
suppressMessages({library(lme4); library(jsonlite); library(MASS)})
set.seed(1)
n <- 400
d <- data.frame(row = seq_len(n), x = round(rnorm(n), 3), z = round(runif(n, -2, 2), 3),
                group = sample(30, n, TRUE), ward = sample(12, n, TRUE),
                exposure = round(runif(n, 0.5, 8), 2), trials = sample(1:25, n, TRUE))
line <- -0.3 + 0.5 * d$x - 0.3 * d$z
by_group <- rnorm(30, 0, 0.6)[d$group]
by_ward <- rnorm(12, 0, 0.4)[d$ward]
by_row <- rnorm(n, 0, 0.6)
d$count_group <- rpois(n, d$exposure * exp(line + by_group))
d$count_row <- rpois(n, d$exposure * exp(line + by_row))
d$count_both <- rpois(n, d$exposure * exp(line + by_group + by_row))
d$count_gamma <- rnbinom(n, size = 2.5, mu = d$exposure * exp(line))
d$k_group <- rbinom(n, d$trials, plogis(line + by_group))
d$k_row <- rbinom(n, d$trials, plogis(line + by_row))
d$k_both <- rbinom(n, d$trials, plogis(line + by_group + by_row))
d$y_group <- round(line + by_group + rnorm(n), 3)
d$y_crossed <- round(line + by_group + by_ward + rnorm(n), 3)
write.csv(d, "../results/counts.csv", row.names = FALSE)

control <- glmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9))
as_text <- function(call) paste(trimws(deparse(call)), collapse = " ")

# For nAGQ > 1, lme4's logLik leaves out the saturated model's. This is the whole one, by integrate().
whole_llf <- function(fit) {
  index <- predict(fit, re.form = NA)
  y <- getME(fit, "y")
  sd <- attr(VarCorr(fit)[[1]], "stddev")
  log_density <- function(rows, u) {
    if (family(fit)$family == "poisson") return(sum(dpois(y[rows], exp(index[rows] + u), log = TRUE)))
    sum(dbinom(round(y[rows] * d$trials[rows]), d$trials[rows], plogis(index[rows] + u), log = TRUE))
  }
  sum(sapply(split(seq_len(n), getME(fit, "flist")[[1]]), function(rows) {
    joint <- Vectorize(function(u) log_density(rows, u) + dnorm(u, 0, sd, log = TRUE))
    top <- optimize(joint, c(-5, 5), maximum = TRUE)
    top$objective + log(integrate(function(u) exp(joint(u) - top$objective), top$maximum - 5, top$maximum + 5, rel.tol = 1e-10)$value)
  }))
}
mixed <- function(call) {
  fit <- eval(call)
  effects <- as.data.frame(ranef(fit, condVar = TRUE))
  effects <- effects[effects$grpvar == "group", ]
  quadrature <- isGLMM(fit) && getME(fit, "devcomp")$dims[["nAGQ"]] > 1
  list(call = as_text(call), params = as.list(fixef(fit)), bse = sqrt(diag(as.matrix(vcov(fit)))),
       sd = lapply(VarCorr(fit), function(v) attr(v, "stddev")[[1]]), sigma = sigma(fit),
       llf = if (quadrature) whole_llf(fit) else as.numeric(logLik(fit)),
       llf_kind = if (quadrature) "integrate() at lme4's estimate" else if (isGLMM(fit)) "Laplace" else "exact",
       group_modes = effects$condval, group_sd_given_params = effects$condsd)
}
plain <- function(call) {
  fit <- eval(call)
  list(call = as_text(call), params = as.list(coef(fit)), bse = unname(sqrt(diag(vcov(fit)))),
       theta = if (is.null(fit$theta)) NA else fit$theta, llf = as.numeric(logLik(fit)))
}
results <- list(
  poisson_group = mixed(quote(glmer(count_group ~ x + z + offset(log(exposure)) + (1 | group), d, poisson, control, nAGQ = 25))),
  poisson_row = mixed(quote(glmer(count_row ~ x + z + offset(log(exposure)) + (1 | row), d, poisson, control, nAGQ = 25))),
  poisson_both_laplace = mixed(quote(glmer(count_both ~ x + z + offset(log(exposure)) + (1 | group) + (1 | row), d, poisson, control))),
  binomial_group = mixed(quote(glmer(cbind(k_group, trials - k_group) ~ x + z + (1 | group), d, binomial, control, nAGQ = 25))),
  binomial_row = mixed(quote(glmer(cbind(k_row, trials - k_row) ~ x + z + (1 | row), d, binomial, control, nAGQ = 25))),
  binomial_both_laplace = mixed(quote(glmer(cbind(k_both, trials - k_both) ~ x + z + (1 | group) + (1 | row), d, binomial, control))),
  linear_group = mixed(quote(lmer(y_group ~ x + z + (1 | group), d, REML = FALSE))),
  linear_crossed = mixed(quote(lmer(y_crossed ~ x + z + (1 | group) + (1 | ward), d, REML = FALSE))),
  poisson_glm = plain(quote(glm(count_group ~ x + z + offset(log(exposure)), poisson, d))),
  binomial_glm = plain(quote(glm(cbind(k_group, trials - k_group) ~ x + z, binomial, d))),
  negative_binomial = plain(quote(glm.nb(count_gamma ~ x + z + offset(log(exposure)), d)))
)
versions <- list(R = as.character(getRversion()), lme4 = as.character(packageVersion("lme4")), MASS = as.character(packageVersion("MASS")))
write_json(list(versions = versions, results = results), "../results/lme4_counts.json", auto_unbox = TRUE, digits = I(9), pretty = TRUE)
for (name in names(results)) cat(name, round(unlist(results[[name]][c("params", "sd", "theta", "llf")]), 3), "\n")
