# Fitting, refitting and saving.

fdalag <- function(formula, data, subject = NULL, time = NULL, ..., family = "gaussian", subset,
                   weights, offset, na.action = na.omit, joint = FALSE) {
  call <- match.call()
  options <- named_options(subject = subject, time = time, ...)
  input <- read_sources(data, options)
  family <- read_family(family)
  na.action <- read_na_action(na.action)
  by_row <- as.list(substitute(list(subset = subset, weights = weights, offset = offset)))[-1]
  by_row <- by_row[!c(missing(subset), missing(weights), missing(offset))]
  by_row <- Map(settle_argument, by_row, names(by_row), list(input$sources), list(parent.frame()))

  request <- model_request(formula, input, family, joint, by_row)
  rows <- response_rows(request, by_row[["subset"]], na.action)
  reply <- ask_python("fit",
    model = request$model, sources = rows$sources, options = request$options
  )
  fit <- new_fit(reply, input)
  fit$family <- family
  fit$computed <- request$computed
  fit$settled <- request$settled
  fit$trials <- request$options[["trials"]]
  omitted <- which(!rows$names %in% attr(fit[["fitted"]], "row.names"))
  if (length(omitted) && !is.null(reply$origin[["rows"]])) {
    kind <- if (na.action == "na.exclude") "exclude" else "omit"
    fit$na.action <- structure(omitted, names = rows$names[omitted], class = kind)
  }

  # The call keeps values in place of the caller's variables, so update() cannot find others of the
  # same name. The formula's environment may hold the data, which saveRDS() would store again.
  fit$formula <- request$formula
  values <- list(formula = fit$formula, family = family, na.action = na.action, joint = joint)
  values <- c(values, Filter(is.atomic, options), by_row)
  given <- intersect(names(call), names(values))
  call[given] <- values[given]
  fit$call <- call
  fit
}

update.fdalag <- function(object, formula., ..., evaluate = TRUE) {
  if (is.null(object[["call"]])) abort("A model from load_model() has no call to update.")
  formula <- if (missing(formula.)) . ~ . else stats::as.formula(formula., parent.frame())
  env <- environment(formula)
  formula <- settle_formula(formula, env, as.list(object[["settled"]]))
  if ("." %in% all.vars(formula) || length(formula) < 3) {
    # A fit saved by version 0.1.0 holds the names of its lags, and not their values.
    old <- tryCatch(settle_formula(object$formula, baseenv()), error = function(failure) {
      abort("The lags of this saved model were variables. Give the whole formula again.")
    })
    formula <- if (missing(formula.)) old else stats::update.formula(old, formula)
  }
  environment(formula) <- env
  object$call$formula <- formula
  again <- match.call()
  again[[1]] <- stats::update.default
  again$object <- object
  again$formula. <- NULL
  eval(again, parent.frame())
}

new_fit <- function(reply, input = NULL) {
  fit <- reply$parts
  fit$like <- columns_like(reply$origin, input)
  fit$coefficients <- lapply(fit$coefficients, restore_array, fit$like)
  fit$intercept <- restore_array(fit$intercept, fit$like)
  if (!is.null(fit$fitted)) {
    rows <- restore_table(fit$fitted, fit$like, reply$origin, input)
    fit$fitted <- rows[!is.na(rows$predicted), ]
  }
  structure(fit, class = "fdalag")
}

fit_map <- function(formula, grid, ..., family = "gaussian", joint = FALSE) {
  input <- read_sources(grid, named_options(...))
  request <- model_request(formula, input, read_family(family), joint)
  reply <- ask_python("fit_map",
    model = request$model, sources = request$sources, options = request$options
  )
  structure(reply$table, fdalag_maps = reply$bytes)
}

call_method <- function(fit, method, ...) {
  if (!inherits(fit, "fdalag")) abort("This needs a model from fdalag() or load_model().")
  ask_python("call_method", model = fit$bytes, method = method, options = named_options(...))
}

save_model <- function(fit, path, keep_data = TRUE) {
  call_method(fit, "save", path = path.expand(path), keep_data = keep_data)
  invisible(path)
}

load_model <- function(path) new_fit(ask_python("load", path = path.expand(path)))

report <- function(fit, path) {
  call_method(fit, "report", path = path.expand(path))
  invisible(path)
}
