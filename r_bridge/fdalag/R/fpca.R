# Functional principal components, and the smoothers.

fpca <- function(data, name = "y", ...) {
  if (is.list(name)) { # fpca(Ly, Lt), as in fdapace
    data <- list(Ly = data, Lt = name)
    name <- "y"
  }
  input <- read_sources(data, named_options(...), name)
  reply <- ask_python("fpca", sources = input$sources, name = name, options = input$options)
  result <- reply$parts
  like <- columns_like(reply$origin, input)
  result$time <- restore_times(result$time, like$time)
  result$eigenfunctions <- t(result$eigenfunctions)
  result$scores <- by_subject(result$scores, reply$subjects, like)
  components <- paste0("PC", seq_len(result$n_components))
  colnames(result$scores) <- colnames(result$eigenfunctions) <- components
  # Not the mean's bandwidth, which one number does not describe if it was narrowed.
  settled <- result[c("n_components", "covariance_bandwidth")]
  result$settings <- utils::modifyList(input$options, settled)
  result$bytes <- reply$bytes
  structure(result, class = "fdalag_fpca")
}

# Rows named by subject, in the order in which the data had them: row i is for Ly[[i]].
by_subject <- function(values, labels, like) {
  rownames(values) <- labels
  found <- match_subjects(labels, like$subject)
  if (anyNA(found)) values else values[order(found), , drop = FALSE]
}

predict.fdalag_fpca <- function(object, newdata = NULL, type = c("curves", "scores"), ...) {
  scores <- match.arg(type) == "scores"
  if (is.null(newdata)) {
    return(if (scores) object$scores else fitted.fdalag_fpca(object))
  }
  options <- named_options(...)
  if (is.data.frame(newdata)) { # read as the fitted data were
    columns <- object$settings[intersect(c("subject", "time"), names(object$settings))]
    columns <- Filter(function(column) any(column %in% names(newdata)), columns)
    options <- utils::modifyList(columns, options)
  }
  input <- read_sources(newdata, options, object$name)
  reply <- ask_python("fpca_predict",
    held = held_fpca(object), sources = input$sources, scores = scores, options = input$options
  )
  values <- by_subject(reply$values, reply$subjects, columns_like(reply$origin, input))
  if (scores) colnames(values) <- colnames(object$scores)
  values
}

# What Python needs to have these components again.
held_fpca <- function(object) unclass(object)[c("bytes", "name", "settings")]

fitted.fdalag_fpca <- function(object, ...) {
  sweep(tcrossprod(object$scores, object$eigenfunctions), 2, object$mean, "+")
}

print.fdalag_fpca <- function(x, ...) {
  writeLines(x$text)
  invisible(x)
}

smoothed <- function(what, data, variables, options) {
  input <- read_sources(data, options, if (length(variables) == 1) variables[[1]] else "")
  reply <- ask_python("smooth",
    what = what, sources = input$sources, variables = variables, options = input$options
  )
  restore_array(reply$array, columns_like(reply$origin, input))
}

smooth_mean <- function(data, name = "y", ...) {
  smoothed("mean", data, list(name), named_options(...))
}

smooth_covariance <- function(data, name = "y", ...) {
  smoothed("covariance", data, list(name), named_options(...))
}

smooth_cross_covariance <- function(data, first, second, ...) {
  smoothed("cross_covariance", data, list(first, second), named_options(...))
}
