# The model formula: which variables play which part. `frame.R` computes the transformed ones.

lag_search <- function(x, shortest, longest, step = NULL, nonlinear = FALSE, by = NULL) {
  term <- lag_term(substitute(x), nonlinear, substitute(by))
  if (missing(shortest) || missing(longest) || length(shortest) != 1 || length(longest) != 1) {
    abort("'", term$name, "' needs one shortest and one longest lag, as in lag_search(x, 0, 90).")
  }
  term$search <- list(unname(shortest), unname(longest), unname(step))
  term
}

lag_window <- function(x, start, end, nonlinear = FALSE, by = NULL) {
  term <- lag_term(substitute(x), nonlinear, substitute(by))
  lengths <- if (missing(start) || missing(end)) 0 else c(length(start), length(end))
  if (min(lengths) == 0 || !all(lengths %in% c(1, max(lengths)))) {
    abort(
      "The window of '", term$name, "' needs a start and an end, lag_window(x, 0, 90), ",
      "or as many of each as there are candidates, lag_window(x, c(0, 10), c(30, 90))."
    )
  }
  pick <- function(lags, i) unname(lags[[min(i, length(lags))]])
  term$windows <- lapply(seq_len(max(lengths)), function(i) list(pick(start, i), pick(end, i)))
  term
}

lag_term <- function(x, nonlinear, by) {
  term <- list(name = label_of(x))
  if (!isTRUE(nonlinear) && !isFALSE(nonlinear)) abort("nonlinear must be TRUE or FALSE.")
  if (nonlinear) term$options <- list(nonlinear = TRUE)
  if (!is.null(by)) term$options <- c(term$options, list(by = label_of(by)))
  if (is.call(x) || is.call(by)) attr(term, "calls") <- Filter(is.call, list(x, by))
  term
}

lag_functions <- list(lag_search = lag_search, lag_window = lag_window)

# The function that a term calls, without its package; "" for a name or a constant.
called <- function(term) if (is.call(term)) sub("^\\w+::", "", deparse1(term[[1]])) else ""

# A variable's name in the model: a column's own, or an expression as it was written.
label_of <- function(term) {
  if (is.call(term) && any(all.names(term) %in% names(lag_functions))) {
    abort(
      "'", deparse1(term), "' is not a term: lag terms are joined by + alone. Transform the ",
      "predictor inside, as in lag_search(sqrt(x), 0, 90), and give groups their effects with by."
    )
  }
  if (!is.language(term) && !is.character(term) || identical(term, quote(.))) {
    abort("'", deparse1(term), "' is not a term. Name each variable; the intercept is implied.")
  }
  as_utf8(if (is.call(term)) deparse1(term) else term)
}

summands <- function(term) {
  if (called(term) %in% c("+", "(")) do.call(c, lapply(as.list(term)[-1], summands)) else list(term)
}

# Gives the `response`, `lags`, `covariates`, `random` categories, `offset` and `trials` by their
# labels, and in `calls` the expression behind each label that is not a plain name.
read_formula <- function(formula, joint, offset = NULL) {
  if (!inherits(formula, "formula") || length(formula) != 3) {
    abort("The model is a formula with two sides, such as y ~ lag_search(x, 0, 90).")
  }
  model <- list(lags = list(), covariates = list(), joint = isTRUE(joint), calls = list())
  variable <- function(term) {
    label <- label_of(term)
    if (is.call(term)) model$calls[[label]] <<- term
    label
  }
  offsets <- if (!is.null(offset)) list(offset)
  for (term in Filter(function(term) !identical(term, 1), summands(formula[[3]]))) {
    if (called(term) %in% names(lag_functions)) {
      term[[1]] <- lag_functions[[called(term)]]
      lagged <- eval(term, environment(formula))
      lapply(attr(lagged, "calls"), variable)
      model$lags <- c(model$lags, list(lagged))
    } else if (called(term) == "offset") {
      offsets <- c(offsets, term[[2]])
    } else if (called(term) == "|") {
      labels <- lapply(random_categories(term), variable)
      model$random <- unique(c(model[["random"]], labels))
    } else {
      label <- variable(covariate(term))
      model$covariates <- unique(c(model$covariates, label))
    }
  }
  check_lags(model$lags)
  response <- read_response(formula[[2]])
  if (length(offsets)) response$offset <- Reduce(function(a, b) call("+", a, b), offsets)
  labels <- lapply(response, variable)
  c(labels, model)
}

read_response <- function(term) {
  if (called(term) != "cbind") {
    return(list(response = term))
  }
  if (length(term) != 3) abort("cbind() takes successes and failures, as in cbind(k, n - k).")
  failures <- term[[3]]
  total <- called(failures) == "-" && length(failures) == 3 && identical(failures[[3]], term[[2]])
  list(response = term[[2]], trials = if (total) failures[[2]] else call("+", term[[2]], failures))
}

covariate <- function(term) {
  label <- label_of(term)
  if (called(term) %in% c("*", ":", "/", "^", "-", "%in%", "||")) {
    abort(
      "'", label, "' is not a term: terms are joined by + alone. Write a product as I(a * b), ",
      "and two crossed categories as interaction(a, b)."
    )
  }
  if (called(term) %in% c("s", "te", "ti", "t2")) {
    abort(
      "'", label, "' is not a term. Season and trend are smooth already. For another curve use ",
      "splines::ns(x, 4), and for a random level (1 | g)."
    )
  }
  term
}

# lme4's (1 | a), (1 | a:b) and (1 | a/b), which is a and a:b.
random_categories <- function(term) {
  if (!identical(term[[2]], 1)) {
    abort("Only levels can be random, as in (1 | plot), not (", deparse1(term), ").")
  }
  parts <- function(term, operator) {
    if (called(term) == operator) c(parts(term[[2]], operator), term[[3]]) else list(term)
  }
  nested <- Reduce(c, lapply(parts(term[[3]], "/"), parts, ":"), accumulate = TRUE, list())[-1]
  crossed <- function(all) if (length(all) > 1) as.call(c(quote(interaction), all)) else all[[1]]
  lapply(nested, crossed)
}

check_lags <- function(lags) {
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
}

# A formula with the values of its lags written in, and with `settled` expressions in place of those
# of the same label. It then means the same wherever it is used.
settle_formula <- function(formula, env, settled = list()) {
  settle <- function(term) {
    if (!is.call(term)) {
      return(term)
    }
    if (!is.null(known <- settled[[as_utf8(deparse1(term))]])) {
      return(known)
    }
    places <- variables <- seq_along(term)[-1]
    if (called(term) %in% names(lag_functions)) {
      numbered <- term
      numbered[places] <- as.list(places)
      roles <- as.list(match.call(lag_functions[[called(term)]], numbered))
      variables <- unlist(roles[c("x", "by")])
    }
    for (i in places[vapply(as.list(term)[places], is.language, TRUE)]) {
      if (!i %in% variables) {
        term[i] <- list(eval(term[[i]], env))
      } else if (is.call(term[[i]])) {
        term[[i]] <- settle(term[[i]])
      }
    }
    term
  }
  if (inherits(formula, "formula")) settle(formula) else formula
}
