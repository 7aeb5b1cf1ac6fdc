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
  baseline <- c(`without the lag terms` = x[["cv_r2_baseline"]])
  baseline <- c(baseline, `mean curve alone` = x$cv_r2_intercept)
  baseline <- baseline[order(is.na(baseline))][1]
  cat(sprintf(
    "\nCross-validated R-squared: %.*f (%s: %.*f)\n",
    digits, x$cv_r2, names(baseline), digits, baseline
  ))
  if (length(x$warnings)) cat(length(x$warnings), "warning(s): see summary().\n")
  invisible(x)
}

summary.fdalag <- function(object, ...) {
  kept <- c("terms", "covariates", "cv_r2", "cv_r2_intercept", "cv_rmse", "warnings", "notes")
  kept <- c(kept, intersect(c("cv_r2_baseline", "variances", "diagnostics"), names(object)))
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
  half <- stats::qt((1 + level) / 2, max(fit$n_groups - 1, 1)) * fit$covariates$std_error
  cbind(lower = fit$covariates$estimate - half, upper = fit$covariates$estimate + half)
}
