# Base graphics for fits and principal components, and Python's own figures as files.

save_plot <- function(x, path, ...) {
  options <- named_options(...)
  if (inherits(x, "fdalag")) {
    drawn <- list("fit", x$bytes)
  } else if (inherits(x, "fdalag_fpca")) {
    drawn <- list("fpca", held_fpca(x))
    if (!is.null(options$data)) options$data <- read_sources(options$data, list(), x$name)$sources
  } else if (!is.null(attr(x, "fdalag_maps"))) {
    drawn <- list("map", attr(x, "fdalag_maps"))
  } else {
    input <- read_sources(x, options)
    drawn <- list("data", input$sources)
    options <- input$options
  }
  path <- path.expand(path)
  ask_python("save_plot", what = drawn[[1]], held = drawn[[2]], path = path, options = options)
  invisible(path)
}

ink <- "#0072B2"
shade <- "#0072B233"

plot.fdalag <- function(x, which = NULL, name = names(x$windows), time = NULL, level = 0.95, ...) {
  name <- vapply(name, known_term, "", names(x$windows))
  if (is.null(which)) {
    varies <- any(vapply(x$coefficients[name], function(beta) any(beta != beta[, 1]), TRUE))
    which <- c("profile", if (varies) "surface")
  }
  which <- match.arg(which, c("profile", "surface", "cumulative", "selection", "fitted"), TRUE)
  each <- setdiff(which, "fitted")
  panels <- length(name) * length(each) + ("fitted" %in% which)
  if (panels > 1) {
    columns <- if (length(each) > 1) length(each) else min(panels, 2)
    old <- graphics::par(mfrow = c(ceiling(panels / columns), columns), mar = c(4.1, 4.6, 2.6, 1.1))
    on.exit(graphics::par(old))
  }
  for (predictor in name) {
    for (kind in each) {
      switch(kind,
        profile = draw_profile(x, predictor, time, level, ...),
        surface = draw_surface(x, predictor, ...),
        cumulative = draw_cumulative(x, predictor, level, ...),
        selection = draw_selection(x, predictor, ...)
      )
    }
  }
  if ("fitted" %in% which) draw_fitted(x, ...)
  invisible(x)
}

# An empty panel, whose labels and limits the user's graphical arguments override.
panel <- function(x, y, defaults, ...) {
  settings <- utils::modifyList(c(defaults, type = "n", bty = "l", font.main = 1), list(...))
  do.call(graphics::plot, c(list(range(x), range(y, finite = TRUE)), settings))
}

with_unit <- function(label, fit) {
  if (nzchar(fit$lag_unit)) paste0(label, " (", fit$lag_unit, ")") else label
}

time_label <- function(fit) {
  period <- fit$settings$period
  if (!is.null(period)) {
    return(paste("days into the", sub("-.*", "", period)))
  }
  if (is.numeric(attr(fit$intercept, "time"))) with_unit("time", fit) else "time"
}

draw_band <- function(at, estimate, lower, upper, labels, ...) {
  panel(at, c(0, estimate, lower, upper), labels, ...)
  if (length(lower)) {
    graphics::polygon(c(at, rev(at)), c(lower, rev(upper)), col = shade, border = NA)
  }
  graphics::abline(h = 0, col = "grey60")
  graphics::lines(at, estimate, col = ink, lwd = 2, type = if (length(at) > 1) "l" else "p")
  if (length(at) == 1) graphics::segments(at, lower, at, upper, col = ink)
}

draw_profile <- function(fit, name, time, level, ...) {
  beta <- fit$coefficients[[name]]
  times <- attr(beta, "time")
  column <- ceiling(length(times) / 2)
  if (!is.null(time)) {
    seconds <- function(x) as.double(if (is.numeric(x)) x else as.POSIXct(x))
    column <- which.min(abs(seconds(times) - seconds(time)))
  }
  band <- if (!is.null(level)) {
    tryCatch(confint.fdalag(fit, name, level)[, , column], fdalag_data_error = function(refusal) {
      warning(warningCondition(conditionMessage(refusal), class = "fdalag_warning"))
      NULL
    })
  }
  when <- if (any(beta != beta[, 1])) paste(", at time", format(times[column], digits = 3))
  labels <- list(xlab = with_unit("lag", fit), ylab = paste("effect on", fit$response))
  labels$main <- paste0(name, when)
  draw_band(attr(beta, "lag"), beta[, column], band["lower", ], band["upper", ], labels, ...)
}

draw_surface <- function(fit, name, ...) {
  beta <- fit$coefficients[[name]]
  lags <- attr(beta, "lag")
  times <- attr(beta, "time")
  if (length(times) < 2) abort("The effect of '", name, "' has one time only. Plot its profile.")
  labels <- list(xlab = with_unit("lag", fit), ylab = time_label(fit), main = name)
  panel(lags, times, c(labels, xaxs = "i", yaxs = "i"), ...)
  limits <- c(-1, 1) * max(abs(beta))
  colours <- grDevices::hcl.colors(63, "RdBu", rev = TRUE)
  graphics::image(lags, as.double(times), beta, zlim = limits, col = colours, add = TRUE)
  graphics::contour(lags, as.double(times), beta, nlevels = 5, col = "grey25", add = TRUE)
}

draw_cumulative <- function(fit, name, level, ...) {
  sums <- cumulative(fit, name, if (is.null(level)) 0.95 else level)
  if (is.null(level)) sums$lower <- sums$upper <- NULL
  labels <- list(xlab = time_label(fit), ylab = "cumulative effect", main = name)
  draw_band(sums$time, sums$effect, sums$lower, sums$upper, labels, ...)
}

draw_selection <- function(fit, name, ...) {
  tried <- fit$selection[fit$selection$predictor == name, ]
  labels <- list(xlab = with_unit("window's start", fit), ylab = with_unit("window's end", fit))
  panel(tried$start, tried$end, c(labels, main = name), ...)
  graphics::points(tried$start, tried$end, pch = 16, cex = 0.6, col = "grey75")
  graphics::points(tried[tried$plausible, c("start", "end")], pch = 16, col = ink)
  graphics::points(tried[tried$chosen, c("start", "end")], cex = 2, lwd = 2, col = "#D55E00")
  graphics::legend("bottomright", c("tried", "plausible", "chosen"),
    pch = c(16, 16, 1), col = c("grey75", ink, "#D55E00"), bty = "n"
  )
}

draw_fitted <- function(fit, ...) {
  rows <- fitted_rows(fit)
  rows <- rows[unique(round(seq(1, nrow(rows), length.out = 5000))), ]
  labels <- list(xlab = "cross-validated prediction", ylab = "observed", main = fit$response)
  panel(stats::na.omit(rows$cross_validated), rows$observed, labels, ...)
  graphics::points(rows$cross_validated, rows$observed, pch = 16, cex = 0.7, col = "#0072B266")
  graphics::abline(0, 1, col = "grey30")
}

plot.fdalag_fpca <- function(x, n_components = min(3, x$n_components), ...) {
  old <- graphics::par(mfrow = c(1, 2), mar = c(4.1, 4.6, 2.6, 1.1))
  on.exit(graphics::par(old))
  panel(x$time, x$mean, list(xlab = "time", ylab = x$name, main = "mean"), ...)
  graphics::lines(x$time, x$mean, col = ink, lwd = 2)
  shown <- seq_len(min(n_components, x$n_components))
  functions <- x$eigenfunctions[, shown, drop = FALSE]
  room <- max(functions) + 0.1 * length(shown) * diff(range(functions)) # for the legend
  panel(x$time, c(functions, room), list(xlab = "time", ylab = "", main = "eigenfunctions"), ...)
  colours <- grDevices::palette.colors(length(shown) + 1, "Okabe-Ito", recycle = TRUE)[-1]
  for (k in shown) graphics::lines(x$time, functions[, k], col = colours[k], lwd = 2)
  shares <- sprintf("PC%d (%.0f%%)", shown, 100 * diff(c(0, x$explained))[shown])
  graphics::legend("topright", shares, col = colours, lwd = 2, bty = "n", cex = 0.85)
  invisible(x)
}
