# ggplot2's autoplot(), with a facet for each predictor. It is registered when ggplot2 is loaded.

utils::globalVariables(".data")

autoplot.fdalag <- function(object, which = c("profile", "exposure", "surface", "cumulative"),
                            name = names(object$windows), level = 0.95, ...) {
  which <- match.arg(which)
  name <- vapply(name, known_term, "", names(object$windows))
  if (which == "surface") {
    return(gg_surfaces(object, name))
  }
  table <- do.call(rbind, lapply(unname(name), function(term) {
    cbind(term = factor(term, name), effect_curves(object, term, which, level))
  }))
  lines <- ggplot2::aes(.data$at, .data$effect, colour = .data$curve, fill = .data$curve)
  band <- ggplot2::aes(ymin = .data$lower, ymax = .data$upper)
  single <- stats::ave(table$at, table$term, table$curve, FUN = length) == 1
  labels <- curve_labels(object, "value of the predictor", which)
  ggplot2::ggplot(table, lines) +
    ggplot2::geom_hline(yintercept = 0, colour = "grey60") +
    ggplot2::geom_ribbon(band, table[!single & !is.na(table$lower), ], colour = NA, alpha = 0.2) +
    ggplot2::geom_line(data = table[!single, ]) +
    ggplot2::geom_pointrange(band, table[single, ], na.rm = TRUE, show.legend = FALSE) +
    ggplot2::scale_discrete_manual(c("colour", "fill"),
      values = curve_colours(length(unique(table$curve))),
      guide = if (any(nzchar(table$curve))) "legend" else "none"
    ) +
    ggplot2::facet_wrap("term", scales = "free") +
    ggplot2::labs(x = labels$xlab, y = labels$ylab, colour = NULL, fill = NULL)
}

gg_surfaces <- function(fit, name) {
  lapply(name, surface_of, fit = fit) # refuses an effect that has none
  table <- tidy_surfaces(fit, NULL, name)
  limits <- c(-1, 1) * max(abs(table$estimate))
  ggplot2::ggplot(table, ggplot2::aes(.data$lag, .data$time, fill = .data$estimate)) +
    lapply(split(table, table$term), function(part) ggplot2::geom_tile(data = part)) +
    ggplot2::scale_fill_gradientn(colours = surface_colours(), limits = limits) +
    ggplot2::facet_wrap("term", scales = "free_x") +
    ggplot2::coord_cartesian(expand = FALSE) +
    ggplot2::theme(panel.spacing = ggplot2::unit(1.5, "lines")) +
    ggplot2::labs(x = with_unit("lag", fit), y = time_label(fit), fill = effect_label(fit))
}
