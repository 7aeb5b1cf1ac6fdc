# From the arguments of fdalag() to what Python is asked to fit.

# Gives `model`, `sources` and `options`, and the formula and its expressions in their lasting form.
model_request <- function(formula, input, family, joint, by_row = list()) {
  env <- environment(formula)
  formula <- settle_formula(formula, env)
  offset <- by_row[["offset"]]
  model <- read_formula(formula, joint, if (is.language(offset) || is.character(offset)) offset)
  if (!is.null(model[["trials"]]) && family != "binomial") {
    abort("A response cbind(successes, failures) needs family = binomial().")
  }
  request <- model_frame(model, input$sources, env, family)
  request$formula <- `environment<-`(settle_formula(formula, env, request$settled), globalenv())

  options <- model[intersect(c("offset", "trials", "random"), names(model))]
  if (is.numeric(offset) && !is.null(options$offset)) abort("Give one offset, or name its columns.")
  for (name in c(if (is.numeric(offset)) "offset", if (!is.null(by_row[["weights"]])) "weights")) {
    term <- by_row[[name]]
    if (is.name(term) || is.character(term)) {
      options[[name]] <- as_utf8(term)
    } else {
      k <- response_source(request$sources, model$response, name)
      options[[name]] <- paste0(".", name)
      values <- evaluate(term, name, request$sources[[k]])
      request$sources[[k]] <- with_column(request$sources[[k]], options[[name]], values)
    }
  }
  if (family != "gaussian") options$family <- family
  if (length(twice <- intersect(names(options), names(input$options)))) {
    abort(twice[1], " is given twice: in the formula, and as an argument.")
  }
  request$options <- do.call(named_options, c(input$options, options), quote = TRUE)
  request
}

# The sources with the response blanked outside `subset`, and the names of the rows inside it.
response_rows <- function(request, subset, na.action) {
  sources <- request$sources
  model <- request$model
  if (is.null(subset) && na.action == "na.omit" && length(holders(sources, model$response)) != 1) {
    return(list(sources = sources))
  }
  k <- response_source(sources, model$response, if (is.null(subset)) na.action else "subset")
  frame <- sources[[k]]
  kept <- if (is.null(subset)) rep(TRUE, nrow(frame)) else kept_rows(subset, frame)
  predictors <- vapply(model$lags, function(term) term$name, "")
  if (na.action == "na.fail") {
    others <- request$options[c("offset", "trials", "weights", "random")]
    inside <- replace(sources, k, list(frame[kept, , drop = FALSE]))
    refuse_missing(inside, unlist(c(model$response, model$covariates, others)))
    refuse_missing(sources, predictors)
  }
  if (!all(kept)) {
    if (model$response %in% predictors) {
      abort("subset would cut the history of '", model$response, "'. Write the response as I(y).")
    }
    blanked <- replace(column_of(frame, model$response), !kept, NA)
    sources[[k]] <- with_column(frame, model$response, blanked)
  }
  list(sources = sources, names = attr(frame, "row.names")[kept])
}

refuse_missing <- function(sources, labels) {
  for (label in labels) {
    for (frame in sources[holders(sources, label)]) {
      if (anyNA(column_of(frame, label))) {
        abort("'", label, "' has missing values, which na.action = na.fail forbids.")
      }
    }
  }
}

# `subset`, `weights` or `offset`. What R cannot find is left alone: it may be a variable in a file.
settle_argument <- function(term, name, sources, env) {
  own <- Filter(function(variable) exists(variable, env), variables_in(term))
  if (!length(c(own, columns_in(term, sources)))) {
    return(term)
  }
  computing(name, settle_call(term, sources, env))
}

# The one source whose rows are the response's, for an argument that has a value for each of them.
response_source <- function(sources, response, argument) {
  found <- holders(sources, response)
  if (length(found) != 1) {
    abort(argument, " needs '", response, "' in one data frame. Read files with to_frame() first.")
  }
  found
}

# Which rows a `subset` keeps: it is logical, or positions, or row names.
kept_rows <- function(subset, frame) {
  chosen <- computing("subset", eval(subset, frame, globalenv()))
  if (is.logical(chosen) && length(chosen) != nrow(frame)) {
    abort("subset must give a value for each of the ", nrow(frame), " rows of the response.")
  }
  rows <- stats::setNames(seq_len(nrow(frame)), row.names(frame))[chosen]
  if (anyDuplicated(stats::na.omit(rows))) abort("subset names a row twice. Use weights for that.")
  seq_len(nrow(frame)) %in% rows
}

read_na_action <- function(na.action) {
  known <- list(na.omit = stats::na.omit, na.exclude = stats::na.exclude, na.fail = stats::na.fail)
  same <- vapply(known, identical, TRUE, na.action) | names(known) %in% list(na.action)
  if (!any(same)) abort("na.action must be na.omit, na.exclude or na.fail.")
  names(known)[same]
}

links <- c(gaussian = "identity", poisson = "log", binomial = "logit", negative_binomial = "log")

# Python's name for a family, which R gives as a name, a function or its result.
read_family <- function(family) {
  if (is.function(family)) family <- family()
  given <- if (inherits(family, "family")) family$family else family
  name <- if (is.character(given) && length(given) == 1) {
    chartr(" ", "_", sub("^quasi(.)", "\\1", given))
  }
  if (!isTRUE(name %in% names(links))) {
    abort(
      "family must be gaussian(), poisson(), binomial(), their quasi forms, or mgcv's nb(), whose ",
      "shape is then estimated."
    )
  }
  if (inherits(family, "family") && family$link != links[[name]]) {
    abort("The ", given, " family takes the ", links[[name]], " link only, not ", family$link, ".")
  }
  if (isTRUE(if (is.list(family)) family[["n.theta"]] == 0)) {
    abort("The negative binomial's shape is always estimated. Give nb() no theta.")
  }
  name
}
