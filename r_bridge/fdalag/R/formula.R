# The model formula. Its terms are read as names; only the lags are evaluated.

lag_search <- function(x, shortest, longest, step = NULL) {
  name <- name_of(substitute(x))
  if (missing(shortest) || missing(longest) || length(shortest) != 1 || length(longest) != 1) {
    abort("'", name, "' needs one shortest and one longest lag, as in lag_search(x, 0, 90).")
  }
  list(name = name, search = list(unname(shortest), unname(longest), unname(step)))
}

lag_window <- function(x, start, end) {
  name <- name_of(substitute(x))
  lengths <- if (missing(start) || missing(end)) 0 else c(length(start), length(end))
  if (min(lengths) == 0 || !all(lengths %in% c(1, max(lengths)))) {
    abort(
      "The window of '", name, "' needs a start and an end, lag_window(x, 0, 90), ",
      "or as many of each as there are candidates, lag_window(x, c(0, 10), c(30, 90))."
    )
  }
  pick <- function(lags, i) unname(lags[[min(i, length(lags))]])
  windows <- lapply(seq_len(max(lengths)), function(i) list(pick(start, i), pick(end, i)))
  list(name = name, windows = windows)
}

name_of <- function(term) {
  if (!is.name(term) && !is.character(term) || identical(term, quote(.))) {
    abort(
      "'", deparse1(term), "' is not the name of a variable. The formula takes names, ",
      "lag_search() and lag_window(), joined by +. Put a transformed variable in its own column."
    )
  }
  as_utf8(term)
}

summands <- function(term) {
  joined <- is.call(term) && is.name(term[[1]]) && as.character(term[[1]]) %in% c("+", "(")
  if (joined) do.call(c, lapply(as.list(term)[-1], summands)) else list(term)
}

read_formula <- function(formula, joint) {
  if (!inherits(formula, "formula") || length(formula) != 3) {
    abort("The model is a formula with two sides, such as y ~ lag_search(x, 0, 90).")
  }
  lag_functions <- list(lag_search = lag_search, lag_window = lag_window)
  lags <- covariates <- list()
  for (term in summands(formula[[3]])) {
    called <- if (is.call(term)) sub("^fdalag::", "", deparse1(term[[1]])) else ""
    if (called %in% names(lag_functions)) {
      term[[1]] <- lag_functions[[called]]
      lags <- c(lags, list(eval(term, environment(formula))))
    } else if (!identical(term, 1)) {
      covariates <- c(covariates, name_of(term))
    }
  }
  predictors <- vapply(lags, function(term) term$name, "")
  if (!length(lags)) {
    abort("The formula has no lagged predictor. Add one, as in y ~ lag_search(x, 0, 90).")
  }
  if (anyDuplicated(predictors)) {
    abort(
      "'", predictors[duplicated(predictors)][1], "' has two lag terms. Give candidate windows ",
      "in one, as in lag_window(x, c(0, 10), c(30, 90))."
    )
  }
  list(
    response = name_of(formula[[2]]), lags = lags, covariates = unique(covariates),
    joint = isTRUE(joint)
  )
}
