# Fitting, saving and predicting.

fdalag <- function(formula, data, subject = NULL, time = NULL, ..., joint = FALSE) {
  model <- read_formula(formula, joint)
  input <- read_sources(data, named_options(subject = subject, time = time, ...))
  reply <- ask_python("fit", model = model, sources = input$sources, options = input$options)
  fit <- new_fit(reply, input)
  # The formula's environment may hold the data, which saveRDS() would then store a second time.
  environment(formula) <- globalenv()
  fit$formula <- formula
  fit$call <- match.call()
  fit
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

fit_map <- function(formula, grid, ..., joint = FALSE) {
  model <- read_formula(formula, joint)
  input <- read_sources(grid, named_options(...))
  reply <- ask_python("fit_map", model = model, sources = input$sources, options = input$options)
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

predict.fdalag <- function(object, newdata = NULL, times = NULL, level = NULL, ..., time = NULL) {
  if (is.null(newdata)) {
    if (!is.null(times) || !is.null(level)) abort("Predictions at times or a level need newdata.")
    return(fitted_rows(object)[c("subject", "time", "predicted")])
  }
  predictions(object, newdata, times, level, named_options(time = time, ...))$table
}

# The predictions, with the data frame that holds the response and the rows of it that they are
# for; or, if there is none and it is asked for, the observed response.
predictions <- function(fit, newdata, times, level, options, observed = FALSE) {
  input <- read_sources(newdata, options)
  reply <- ask_python("predict",
    model = fit$bytes, sources = input$sources, times = if (!is.null(times)) as_array(times),
    level = level, observed = observed, options = input$options
  )
  like <- columns_like(reply$origin, input, fit$like)
  if (!is.null(times) && !is.character(times)) like$time <- times
  origin <- reply$origin
  list(
    table = restore_table(reply$table, like, origin, input),
    frame = if (!is.null(origin[["rows"]])) input$sources[[origin$source]],
    rows = sort(origin[["rows"]]),
    observed = reply[["observed"]]
  )
}

fitted_rows <- function(fit) {
  if (is.null(fit[["fitted"]])) abort("This model was saved without its data. Give newdata.")
  fit[["fitted"]]
}
