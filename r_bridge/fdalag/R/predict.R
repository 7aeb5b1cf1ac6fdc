# Predictions, fitted values and residuals.

predict.fdalag <- function(object, newdata = NULL, times = NULL, level = NULL, ..., time = NULL,
                           type = "response", interval = NULL, se.fit = FALSE) {
  type <- one_of(type, c("response", "link"), "effect() and cumulative() give the terms.")
  if (!isFALSE(se.fit)) {
    abort(
      "se.fit is not offered. Use interval = \"prediction\" for new values, and effect() or ",
      "confint() for the uncertainty of an effect."
    )
  }
  if (!is.null(interval)) {
    interval <- one_of(interval, c("none", "prediction"), "effect() has limits for an effect.")
    level <- if (interval == "prediction") c(level, 0.95)[1]
  }
  link <- if (type == "link") link_of(object) else "identity"
  if (link != "identity" && !is.null(level)) {
    abort("A prediction interval is for the response itself. Leave out type = \"link\".")
  }
  options <- named_options(time = time, ...)
  if (is.null(newdata)) {
    unused <- names(Filter(Negate(is.null), c(list(times = times, level = level), options)))
    if (length(unused)) abort("predict() needs newdata to use ", toString(unused), ".")
    table <- fitted_rows(object)[c("subject", "time", "predicted")]
    if (inherits(object[["na.action"]], "exclude")) {
      rows <- padded(object, seq_len(nrow(table)))
      table <- `row.names<-`(table[rows, ], names(rows))
    }
  } else {
    table <- predictions(object, newdata, times, level, options)$table
  }
  table$predicted <- switch(link, identity = identity, log = log, stats::qlogis)(table$predicted)
  table
}

one_of <- function(value, choices, remedy) {
  found <- if (is.character(value) && length(value) == 1) pmatch(value, choices) else NA
  if (is.na(found)) {
    allowed <- paste0("\"", choices, "\"", collapse = " or ")
    argument <- deparse1(substitute(value))
    abort(argument, " must be ", allowed, ", not ", deparse1(value), ". ", remedy)
  }
  choices[found]
}

family_of <- function(fit) c(fit[["family"]], fit$settings[["family"]], "gaussian")[[1]]

link_of <- function(fit) links[[family_of(fit)]]

# The predictions, with the data frame whose rows they are for; or, if there is none and it is
# asked for, the observed response.
predictions <- function(fit, newdata, times, level, options, observed = FALSE) {
  input <- read_sources(newdata, options)
  input$sources <- with_computed(input$sources, fit[["computed"]], fit$response)
  reply <- ask_python("predict",
    model = fit$bytes, sources = input$sources, times = if (!is.null(times)) as_array(times),
    level = level, observed = observed, options = input$options
  )
  origin <- reply$origin
  like <- columns_like(origin, input, fit$like)
  if (!is.null(times) && !is.character(times)) like$time <- times
  table <- restore_table(reply$table, like, origin, input)
  frame <- if (!is.null(origin[["rows"]])) input$sources[[origin$source]]
  rows <- sort(origin[["rows"]])
  if (isTRUE(reply[["every_row"]]) && length(rows) < NROW(frame)) { # some lack a subject or a time
    table <- table[match(seq_len(nrow(frame)), rows), ]
    attr(table, "row.names") <- attr(frame, "row.names")
    rows <- seq_len(nrow(frame))
  }
  list(table = table, frame = frame, rows = rows, observed = reply[["observed"]])
}

fitted_rows <- function(fit) {
  if (is.null(fit[["fitted"]])) abort("This model was saved without its data. Give newdata.")
  fit[["fitted"]]
}

# Values of the fitted rows with their names, and after na.exclude with NA for the other rows.
padded <- function(fit, values) {
  stats::naresid(fit[["na.action"]], stats::setNames(values, row.names(fitted_rows(fit))))
}

fitted.fdalag <- function(object, cross_validated = FALSE, ...) {
  padded(object, fitted_rows(object)[[if (cross_validated) "cross_validated" else "predicted"]])
}

residuals.fdalag <- function(object, cross_validated = FALSE, ..., type = "response") {
  one_of(type, "response", "report() draws the checks of residuals.")
  padded(object, fitted_rows(object)$observed) - fitted.fdalag(object, cross_validated)
}

nobs.fdalag <- function(object, ...) object$n_rows
