needs <- function(available, what) {
  if (available) {
    return(invisible())
  }
  if (Sys.getenv("FDALAG_REQUIRE_R") == "1") stop(what, " is required", call. = FALSE)
  skip(paste(what, "is not installed"))
}

needs_python <- function() needs(fdalag_available(), "The Python side (see install_fdalag)")

needs_package <- function(name) needs(requireNamespace(name, quietly = TRUE), name)

rain_weights <- c(0.5, 1, 1, 1, 1, 1, 0.5)

# Wells whose head is 10, plus 2 on clay, plus their rain at lags of 2 to 8 days with those weights.
make_wells <- function(n = 24, seed = 1) {
  set.seed(seed)
  days <- as.Date("2020-03-01") + 0:49
  ids <- sprintf("w%02d", seq_len(n))
  rain <- matrix(stats::rnorm(n * 50), n, dimnames = list(ids, format(days)))
  soil <- factor(rep(c("sand", "clay"), length.out = n), c("sand", "clay"))
  head <- sapply(seq(15, 50, 5), function(day) rain[, day - 2:8] %*% rain_weights)
  head <- 10 + 2 * (soil == "clay") + head + stats::rnorm(length(head), sd = 0.05)
  heads <- data.frame(
    well = factor(ids, rev(ids)), date = rep(days[seq(15, 50, 5)], each = n),
    head = as.vector(head), soil = soil
  )
  list(
    heads = heads[sample(nrow(heads)), ],
    weather = data.frame(well = ids, date = rep(days, each = n), rain = as.vector(rain))
  )
}

wells <- make_wells()

wells_fit <- local({
  fit <- NULL
  function() {
    needs_python()
    if (is.null(fit)) {
      fit <<- fdalag(head ~ lag_search(rain, 0, 12, step = 2) + soil, wells, "well", "date")
    }
    fit
  }
})

# What comes back after crossing to Python and being read as curves.
there_and_back <- function(frame, ...) {
  needs_python()
  to_frame(frame, ...)
}
