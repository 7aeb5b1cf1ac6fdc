# The usual verbs on a fit. Only intervals and tests go back to Python.

print.fdalag <- function(x, digits = 3, ...) {
  cat("Lag model of ", x$response, " (", x$method, "): ", sep = "")
  cat(x$n_rows, "rows of", x$n_subjects, "subjects\n\n")
  cat("Windows", if (nzchar(x$lag_unit)) paste0(" (", x$lag_unit, ")"), ":\n", sep = "")
  print(x$terms[c("predictor", "start", "end", "peak")], digits = digits, row.names = FALSE)
  if (nrow(x$covariates)) {
    cat("\nCovariates:\n")
    print(x$covariates, digits = digits, row.names = FALSE)
  }
  shares <- formatC(c(x$cv_r2, x$cv_r2_intercept), digits = digits, format = "f", width = 1)
  cat(sprintf("\nCross-validated R-squared: %s (mean curve alone: %s)\n", shares[1], shares[2]))
  if (length(x$warnings)) cat(length(x$warnings), "warning(s): see summary().\n")
  invisible(x)
}

summary.fdalag <- function(object, ...) {
  kept <- c("terms", "covariates", "cv_r2", "cv_r2_intercept", "cv_rmse", "warnings", "notes")
  structure(c(list(text = object$summary), unclass(object)[kept]), class = "summary.fdalag")
}

print.summary.fdalag <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

coef.fdalag <- function(object, name = NULL, ...) {
  slopes <- stats::setNames(as.list(object$covariates$estimate), object$covariates$term)
  all <- c(list(`(Intercept)` = object$intercept), object$coefficients, slopes)
  if (is.null(name)) all else all[[known_term(name, names(all))]]
}

known_term <- function(name, terms) {
  if (!is.character(name) || length(name) != 1 || !as_utf8(name) %in% terms) {
    abort("The model has no term ", deparse1(name), ". It has ", toString(terms), ".")
  }
  as_utf8(name)
}

confint.fdalag <- function(object, parm, level = 0.95, simultaneous = FALSE, ...) {
  terms <- c(names(object$windows), object$covariates$term)
  interval <- function(name) {
    if (known_term(name, terms) %in% names(object$windows)) {
      band <- call_method(object, "confint",
        name = name, level = level, simultaneous = simultaneous
      )
      return(restore_array(band, object$like))
    }
    covariate_intervals(object, level)[match(as_utf8(name), object$covariates$term), ]
  }
  if (missing(parm)) {
    return(sapply(terms, interval, simplify = FALSE))
  }
  if (length(parm) == 1) interval(parm) else sapply(parm, interval, simplify = FALSE)
}

covariate_intervals <- function(fit, level) {
  if (!is.numeric(level) || length(level) != 1 || !isTRUE(level > 0 && level < 1)) {
    abort("level must lie between 0 and 1, such as 0.95.")
  }
  half <- stats::qt((1 + level) / 2, fit$n_groups - 1) * fit$covariates$std_error
  cbind(lower = fit$covariates$estimate - half, upper = fit$covariates$estimate + half)
}

fitted.fdalag <- function(object, cross_validated = FALSE, ...) {
  rows <- fitted_rows(object)
  stats::setNames(if (cross_validated) rows$cross_validated else rows$predicted, row.names(rows))
}

residuals.fdalag <- function(object, cross_validated = FALSE, ...) {
  fitted_rows(object)$observed - fitted.fdalag(object, cross_validated)
}

nobs.fdalag <- function(object, ...) object$n_rows

window_intervals <- function(fit, level = 0.95) {
  limits <- list2DF(call_method(fit, "window_intervals", level = level))
  ends <- fit$terms[match(limits$predictor, fit$terms$predictor), c("start", "end")]
  order <- c("predictor", "start", "start_low", "start_high", "end", "end_low", "end_high")
  list2DF(c(limits, ends)[order])
}

cumulative <- function(fit, name, level = 0.95) {
  restore_table(call_method(fit, "cumulative", name = name, level = level), fit$like)
}

test_effect <- function(fit, name, draws = 199) {
  result <- call_method(fit, "test", name = name, draws = draws)
  structure(
    list(
      statistic = c(statistic = result$statistic), parameter = c(draws = result$draws),
      p.value = result$pvalue, method = "Test of no effect, repeating the window search",
      data.name = paste(fit$response, "on", name)
    ),
    class = "htest"
  )
}
