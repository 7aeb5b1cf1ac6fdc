# broom's verbs. They are registered when the package generics is loaded, as broom does.

as_tidy <- function(table) {
  row.names(table) <- NULL
  if (requireNamespace("tibble", quietly = TRUE)) tibble::as_tibble(table) else table
}

tidy.fdalag <- function(x, what = c("terms", "surfaces"), conf.int = FALSE, conf.level = 0.95,
                        ...) {
  tidier <- if (match.arg(what) == "terms") tidy_terms else tidy_surfaces
  as_tidy(tidier(x, if (conf.int) conf.level))
}

tidy_terms <- function(fit, level) {
  lags <- fit$terms
  no_error <- rep(NA_real_, nrow(lags))
  table <- data.frame(
    term = c(lags$predictor, fit$covariates$term),
    estimate = c(lags$effect, fit$covariates$estimate),
    std.error = c(no_error, fit$covariates$std_error)
  )
  rows <- match(table$term, lags$predictor)
  table[c("start", "end", "peak")] <- lags[rows, c("start", "end", "peak")]
  if (!is.null(level)) {
    limits <- covariate_intervals(fit, level)
    # A term with several groups or values has no one total: effect() lists them.
    totals <- vapply(lags$predictor, function(name) {
      total <- effect(fit, name, level = level, total = TRUE)
      if (nrow(total) == 1) c(total$lower, total$upper) else c(NA_real_, NA_real_)
    }, c(0, 0), USE.NAMES = FALSE)
    table$conf.low <- c(totals[1, ], limits[, "lower"])
    table$conf.high <- c(totals[2, ], limits[, "upper"])
    ends <- window_intervals(fit, level)
    columns <- c("start_low", "start_high", "end_low", "end_high")
    table[sub("_", ".", columns)] <- ends[match(table$term, ends$predictor), columns]
  }
  table
}

tidy_surfaces <- function(fit, level, terms = names(fit$coefficients)) {
  tables <- lapply(unname(terms), function(name) {
    surface <- fit$coefficients[[name]]
    axes <- attributes(surface)[names(dimnames(surface))]
    table <- expand.grid(axes, KEEP.OUT.ATTRS = FALSE, stringsAsFactors = FALSE)
    table <- data.frame(term = name, table, estimate = as.vector(surface))
    if (!is.null(level)) {
      table[c("conf.low", "conf.high")] <- t(matrix(confint.fdalag(fit, name, level), 2))
    }
    table
  })
  # Only some terms have groups, and a non-linear one has values in place of times.
  columns <- c("term", "group", "lag", "time", "value", "estimate", "conf.low", "conf.high")
  every <- do.call(c, tables)
  columns <- intersect(columns, names(every))
  do.call(rbind, lapply(tables, function(table) {
    absent <- setdiff(columns, names(table))
    table[absent] <- lapply(every[absent], `[`, NA_integer_)
    table[columns]
  }))
}

glance.fdalag <- function(x, ...) {
  as_tidy(data.frame(
    cv.r.squared = x$cv_r2, cv.r.squared.intercept = x$cv_r2_intercept, cv.rmse = x$cv_rmse,
    npe = x$npe, nobs = x$n_rows, n.subjects = x$n_subjects, method = x$method,
    cv.r.squared.baseline = c(x[["cv_r2_baseline"]], NA_real_)[1]
  ))
}

augment.fdalag <- function(x, data = NULL, newdata = data, level = NULL, ...) {
  if (is.null(newdata)) {
    if (!is.null(level)) abort("Prediction intervals need data or newdata.")
    rows <- fitted_rows(x)
    table <- stats::setNames(rows, c("subject", "time", x$response, ".fitted", ".cv.fitted"))
  } else {
    found <- predictions(x, newdata, NULL, level, named_options(...), observed = TRUE)
    added <- found$table[-(1:2)]
    table <- found$table[1:2]
    table[[x$response]] <- found$observed
    if (!is.null(found$frame)) {
      table <- found$frame
      added <- added[match(seq_len(nrow(table)), found$rows), , drop = FALSE]
    }
    table[c(".fitted", ".lower", ".upper")[seq_along(added)]] <- added
  }
  column <- match(x$response, as_utf8(names(table)))
  observed <- if (!is.na(column)) table[[column]]
  if (!is.null(x[["trials"]]) && !is.null(newdata)) {
    observed <- observed / column_of(table, x$trials)
  }
  if (length(observed) && (is.numeric(observed) || is.logical(observed))) {
    table$.resid <- observed - table$.fitted
  }
  as_tidy(table)
}
