# ggplot2's autoplot(), with a facet for each predictor. It is registered when ggplot2 is loaded.

utils::globalVariables(".data")

autoplot.fdalag <- function(object, which = c("profile", "exposure", "surface", "cumulative"),
                            name = names(object$windows), level = 0.95, ...) {
  which <- match.arg(which)
  name <- vapply(name, known_term, "", names(object$windows))
  if (which == "surface") {
    return(gg_surfaces(object, name))
  }
  curves <- lapply(unname(name), effect_curves, fit = object, which = which, level = level)
  titles <- stats::setNames(unlist(Map(curves_title, name, curves)), name)
  table <- cbind(term = rep(factor(name, name), vapply(curves, nrow, 1L)), do.call(rbind, curves))
  lines <- ggplot2::aes(.data$at, .data$effect, colour = .data$curve, fill = .data$curve)
  band <- ggplot2::aes(ymin = .data$lower, ymax = .data$upper)
  single <- stats::ave(table$at, table$term, table$curve, FUN = length) == 1
  density <- all(vapply(curves, attr, TRUE, "density"))
  labels <- curve_labels(object, "value of the predictor", which, density)
  ggplot2::ggplot(table, lines) +
    ggplot2::geom_hline(yintercept = 0, colour = "grey60") +
    ggplot2::geom_ribbon(band, table[!single & !is.na(table$lower), ], colour = NA, alpha = 0.2) +
    ggplot2::geom_line(data = table[!single, ]) +
    ggplot2::geom_pointrange(band, table[single, ], na.rm = TRUE, show.legend = FALSE) +
    ggplot2::scale_discrete_manual(c("colour", "fill"),
      values = curve_colours(length(unique(table$curve))),
      breaks = function(curves) setdiff(curves, ""),
      guide = if (any(nzchar(table$curve))) "legend" else "none"
    ) +
    ggplot2::facet_wrap("term", scales = "free", labeller = ggplot2::as_labeller(titles)) +
    ggplot2::labs(x = labels$xlab, y = labels$ylab, colour = NULL, fill = NULL)
}

gg_surfaces <- function(fit, name) {
  surfaces <- lapply(unname(name), surface_of, fit = fit)
  across <- unique(ifelse(vapply(name, is_nonlinear, TRUE, fit = fit), "value", time_label(fit)))
  if (length(across) > 1) abort("Linear and non-linear surfaces differ in their axes. Give name=.")
  # A cell reaches halfway to its neighbours, since the reference lies between even values.
  edges <- function(x) c(x[1], x[-1] - diff(x) / 2, x[length(x)])
  table <- do.call(rbind, lapply(surfaces, function(surface) {
    i <- as.vector(row(surface$effect))
    j <- as.vector(col(surface$effect))
    x <- edges(surface$lag)
    y <- edges(surface$across)
    data.frame(
      term = surface$main, estimate = as.vector(surface$effect),
      left = x[i], right = x[i + 1], low = y[j], high = y[j + 1]
    )
  }))
  limits <- c(-1, 1) * max(abs(table$estimate))
  cells <- ggplot2::aes(xmin = .data$left, xmax = .data$right, ymin = .data$low, ymax = .data$high)
  ggplot2::ggplot(table, ggplot2::aes(fill = .data$estimate)) +
    ggplot2::geom_rect(cells) +
    ggplot2::scale_fill_gradientn(
      colours = surface_colours(), values = colour_stops(length(surface_colours())), limits = limits
    ) +
    ggplot2::facet_wrap("term", scales = "free") +
    ggplot2::coord_cartesian(expand = FALSE) +
    ggplot2::theme(panel.spacing = ggplot2::unit(1.5, "lines")) +
    ggplot2::labs(
      x = with_unit("lag", fit), y = across, fill = gsub(" per ", "\nper ", density_label(fit))
    )
}
