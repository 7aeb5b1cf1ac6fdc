# R's model frame, for data in several tables: each expression becomes a column of the data frame
# that holds its variables. No row is dropped, since it may be another row's history.

# The sources that are data frames with all these columns.
holders <- function(sources, columns) {
  has <- function(x) is.data.frame(x) && all(as_utf8(columns) %in% as_utf8(names(x)))
  which(vapply(sources, has, TRUE))
}

column_of <- function(frame, label) frame[[match(label, as_utf8(names(frame)))]]

with_column <- function(frame, label, values) {
  at <- match(label, as_utf8(names(frame)))
  frame[[if (is.na(at)) label else at]] <- values
  frame
}

# As all.vars(), but d$x names d alone.
variables_in <- function(term) {
  if (!is.call(term)) {
    return(if (is.name(term)) setdiff(as.character(term), "") else character())
  }
  parts <- if (called(term) %in% c("$", "@")) list(term[[2]]) else as.list(term)[-1]
  if (called(term) %in% c("::", "function")) parts <- list()
  unique(as.character(unlist(lapply(parts, variables_in))))
}

columns_in <- function(term, sources) {
  Filter(function(name) length(holders(sources, name)) > 0, variables_in(term))
}

# An expression that needs nothing but the data: its other parts are replaced by their values.
settle_call <- function(term, sources, env) {
  if (!length(columns_in(term, sources))) {
    return(if (length(variables_in(term))) eval(term, env) else term)
  }
  if (is.call(term)) {
    own <- if (is.name(term[[1]])) get0(called(term), env, mode = "function")
    term[-1] <- lapply(as.list(term)[-1], settle_call, sources, env)
    if (!is.null(own) && !identical(own, get0(called(term), globalenv(), mode = "function"))) {
      term[[1]] <- own
    }
  }
  term
}

computing <- function(label, value) {
  tryCatch(value, error = function(failure) {
    abort("'", label, "' cannot be computed: ", conditionMessage(failure))
  })
}

# The values of a settled expression, one for each row.
evaluate <- function(term, label, frame) {
  values <- computing(label, eval(term, frame, globalenv()))
  if (!is.atomic(values) || NROW(values) != nrow(frame)) {
    abort("'", label, "' must give a value for each of the ", nrow(frame), " rows of its data.")
  }
  values
}

# One column; or several, named as lm() names them, for a basis such as poly(x, 2).
as_columns <- function(values, label) {
  if (NCOL(values) == 1) {
    return(stats::setNames(list(if (is.matrix(values)) as.vector(values) else values), label))
  }
  suffixes <- if (is.null(colnames(values))) seq_len(ncol(values)) else colnames(values)
  columns <- lapply(seq_len(ncol(values)), function(j) as.vector(values[, j]))
  stats::setNames(columns, paste0(label, suffixes))
}

# Where an expression is computed: beside the response if it can be, as the time is in every table.
places_for <- function(term, sources, beside) {
  places <- holders(sources, variables_in(term))
  if (any(places %in% beside)) intersect(places, beside) else places
}

# The sources with a column for each of `calls` whose variables they hold.
with_computed <- function(sources, calls, response) {
  for (label in names(calls)) {
    for (k in places_for(calls[[label]], sources, holders(sources, response))) {
      columns <- as_columns(evaluate(calls[[label]], label, sources[[k]]), label)
      for (name in names(columns)) sources[[k]] <- with_column(sources[[k]], name, columns[[name]])
    }
  }
  sources
}

# Computes the formula's expressions. Gives the `sources` and the `model` as Python takes them, the
# `settled` expressions, and those to repeat on new data: `computed`, with centres and knots fixed.
model_frame <- function(model, sources, env, family = NULL) {
  settled <- computed <- list()
  response <- model$response
  for (label in union(intersect(response, names(model$calls)), names(model$calls))) {
    term <- model$calls[[label]]
    if (!length(columns_in(term, sources))) {
      if (called(term) %in% c("log", "log1p", "sqrt") && length(term) == 2 && is.name(term[[2]])) {
        next # Python computes these on variables in files
      }
      abort(
        "'", label, "' uses no column of a data frame. Variables in files and curves take log(), ",
        "log1p() and sqrt(); for anything else, read them with to_frame() first."
      )
    }
    term <- settled[[label]] <- computing(label, settle_call(term, sources, env))
    places <- places_for(term, sources, holders(sources, response))
    if (!length(places)) abort("'", label, "' needs its variables in one data frame: merge() them.")
    values <- evaluate(term, label, sources[[places[1]]])
    if (NCOL(values) > 1) {
      if (!label %in% model$covariates) abort("'", label, "' must be a single column.")
      at <- match(label, model$covariates)
      model$covariates <- append(model$covariates[-at], names(as_columns(values, label)), at - 1)
    }
    computed[[label]] <- stats::makepredictcall(values, term)
    sources <- with_computed(sources, computed[label], response)
  }
  first <- holders(sources, response)[1]
  outcomes <- if (!is.na(first)) column_of(sources[[first]], response)
  if (identical(family, "binomial") && is.factor(outcomes)) { # the first level is failure
    term <- if (is.null(computed[[response]])) as.name(response) else computed[[response]]
    computed[[response]] <- call("!=", term, levels(outcomes)[1])
    sources <- with_computed(sources, computed[response], response)
  }
  model$calls <- NULL
  list(sources = sources, model = model, settled = settled, computed = computed)
}
