# Effects, intervals and tests, which Python computes; and the usual verbs that do not apply.

window_intervals <- function(fit, level = 0.95) {
  limits <- list2DF(call_method(fit, "window_intervals", level = level))
  ends <- fit$terms[match(limits$predictor, fit$terms$predictor), c("start", "end")]
  order <- c("predictor", "start", "start_low", "start_high", "end", "end_low", "end_high")
  list2DF(c(limits, ends)[order])
}

cumulative <- function(fit, name, level = 0.95) {
  restore_table(call_method(fit, "cumulative", name = name, level = level), fit$like)
}

effect <- function(fit, name, at = NULL, reference = NULL, level = 0.95, total = FALSE) {
  at <- if (!is.null(at)) as_array(as.double(at))
  found <- call_method(fit, "effect", name = name, at = at, reference = reference, level = level)
  table <- found[[if (total) "total" else "by_lag"]]
  structure(table, reference = found[["reference"]], reference_limits = found[["reference_limits"]])
}

attributable <- function(fit, name, reference = NULL) {
  call_method(fit, "attributable", name = name, reference = reference)
}

test_effect <- function(fit, name, draws = 199, between = FALSE) {
  options <- c(list(name = name, draws = draws), if (between) list(between = TRUE))
  result <- do.call(call_method, c(list(fit, "test"), options))
  null <- if (between) "one effect for all groups" else "no effect"
  structure(
    list(
      statistic = c(statistic = result$statistic), parameter = c(draws = result$draws),
      p.value = result$pvalue, method = paste0("Test of ", null, ", repeating the window search"),
      data.name = paste(fit$response, "on", name)
    ),
    class = "htest"
  )
}

anova.fdalag <- function(object, ..., draws = 199) {
  if (...length()) {
    abort(
      "anova() takes one model and draws, and tests each lag term beside the others. ",
      "To compare models, use their cv_rmse."
    )
  }
  tests <- lapply(names(object$windows), test_effect, fit = object, draws = draws)
  part <- function(name) vapply(tests, function(test) as.double(test[[name]]), 0)
  table <- data.frame(
    statistic = part("statistic"), draws = part("parameter"), p.value = part("p.value"),
    row.names = names(object$windows)
  )
  heading <- paste0("Tests of no effect on ", object$response, ", repeating the window search\n")
  structure(table, heading = heading, class = c("anova", "data.frame"))
}

vcov.fdalag <- function(object, ...) {
  terms <- object$covariates$term
  covariance <- object[["covariance"]]
  if (is.null(covariance)) { # version 0.1.0 kept the standard errors alone
    covariance <- ifelse(diag(length(terms)) == 1, object$covariates$std_error^2, NA_real_)
  }
  matrix(covariance, length(terms), length(terms), dimnames = list(terms, terms))
}

sigma.fdalag <- function(object, ...) {
  variances <- object[["variances"]]
  if (!NROW(variances)) {
    abort("This model holds no residual variance. cv_rmse is the error of a prediction.")
  }
  # As in nlme, correlated errors are still residual. Counts have the root of their dispersion.
  parts <- if (link_of(object) == "identity") c("residual", "serial") else "dispersion"
  sqrt(sum(variances$variance[variances$component %in% parts]))
}

# AIC() and BIC() come here too.
logLik.fdalag <- function(object, ...) {
  abort(
    "A lag model has no log-likelihood, AIC or BIC: they would ignore the search for its windows ",
    "and the dependence of its rows. Compare models of the same rows by cv_rmse or cv_r2, with ",
    "nested = TRUE to allow for the search, and test a predictor with anova()."
  )
}
