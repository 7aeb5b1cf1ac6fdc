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

plot.fdalag <- function(x, which = NULL, name = names(x$windows), time = NULL, level = 0.95, ...) {
  name <- vapply(name, known_term, "", names(x$windows))
  kinds <- c("profile", "exposure", "surface", "cumulative", "selection", "fitted")
  usual <- function(predictor) {
    bends <- is_nonlinear(x, predictor)
    c("profile", if (bends) "exposure" else if (varies_with_time(x, predictor)) "surface")
  }
  if (!is.null(which)) which <- match.arg(which, kinds, TRUE)
  each <- lapply(name, if (is.null(which)) usual else function(...) setdiff(which, "fitted"))
  panels <- sum(lengths(each)) + ("fitted" %in% which)
  if (panels > 1) {
    columns <- max(lengths(each), 2)
    old <- graphics::par(mfrow = c(ceiling(panels / columns), columns), mar = c(4.1, 4.6, 2.6, 1.1))
    on.exit(graphics::par(old))
  }
  for (k in seq_along(name)) {
    predictor <- name[[k]]
    for (kind in each[[k]]) {
      switch(kind,
        surface = draw_surface(x, predictor, ...),
        selection = draw_selection(x, predictor, ...),
        draw_curves(x, predictor, kind, time, level, ...)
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

draw_curves <- function(fit, name, which, time, level, ...) {
  table <- effect_curves(fit, name, which, level, time)
  labels <- curve_labels(fit, name, which, attr(table, "density"))
  labels$main <- curves_title(name, table)
  if (which != "cumulative" && varies_with_time(fit, name)) {
    beta <- fit$coefficients[[name]]
    when <- if (which == "profile" && !is.null(time)) {
      paste("at time", format(attr(beta, "time")[nearest_time(beta, time)], digits = 3))
    }
    labels$main <- paste0(labels$main, ", ", c(when, "mean over time")[1])
  }
  curves <- split(table, factor(table$curve, unique(table$curve)))
  named <- sum(nzchar(names(curves)))
  heights <- range(0, table$effect, table$lower, table$upper, finite = TRUE)
  panel(table$at, heights + c(0, 0.08 * min(named, 5) * diff(heights)), labels, ...) # for a legend
  graphics::abline(h = 0, col = "grey60")
  colours <- curve_colours(length(curves))
  Map(draw_band, curves, colours)
  if (named) {
    corner <- if (which == "exposure") "top" else "topright"
    graphics::legend(corner, names(curves), col = colours, lwd = 2, bty = "n")
  }
}

draw_band <- function(curve, colour) {
  at <- curve$at
  shade <- grDevices::adjustcolor(colour, 0.2)
  graphics::polygon(c(at, rev(at)), c(curve$lower, rev(curve$upper)), col = shade, border = NA)
  graphics::lines(at, curve$effect, col = colour, lwd = 2, type = if (length(at) > 1) "l" else "p")
  if (length(at) == 1) graphics::segments(at, curve$lower, at, curve$upper, col = colour)
}

draw_surface <- function(fit, name, ...) {
  surface <- surface_of(fit, name)
  old <- graphics::par(mar = pmax(graphics::par("mar"), c(0, 0, 0, 6))) # room for the key
  on.exit(graphics::par(old))
  labels <- c(xlab = with_unit("lag", fit), surface[c("ylab", "main")], xaxs = "i", yaxs = "i")
  panel(surface$lag, surface$across, labels, ...)
  limits <- c(-1, 1) * max(abs(surface$effect))
  grid <- list(x = surface$lag, y = as.double(surface$across), z = surface$effect)
  colours <- surface_colours()
  breaks <- limits[1] + diff(limits) * colour_stops(length(colours) + 1)
  graphics::image(grid, breaks = breaks, col = colours, add = TRUE)
  if (diff(range(grid$z)) > 1e-6 * limits[2]) {
    graphics::contour(grid, nlevels = 5, col = "grey25", add = TRUE)
  }
  draw_key(limits, colours, density_label(fit))
}

# A colour bar in the right margin.
draw_key <- function(limits, colours, label) {
  edge <- graphics::grconvertX(1, "npc", "lines")
  x <- graphics::grconvertX(edge + c(0.6, 1.4), "lines", "user")
  height <- function(share) graphics::grconvertY(share, "npc", "user")
  y <- height(colour_stops(length(colours) + 1))
  graphics::rect(x[1], y[-length(y)], x[2], y[-1], col = colours, border = colours, xpd = NA)
  ticks <- Filter(function(tick) tick >= limits[1] && tick <= limits[2], pretty(limits))
  graphics::axis(4, height((ticks - limits[1]) / diff(limits)), ticks,
    pos = x[2], las = 1, cex.axis = 0.8, tcl = -0.25, mgp = c(3, 0.4, 0)
  )
  graphics::mtext(label, 4, line = 4.4, cex = 0.9 * graphics::par("cex"))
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
