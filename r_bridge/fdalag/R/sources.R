# R's ways to hold curves, as the three kinds of source that Python takes: a path, a long data
# frame, and the bytes of a NetCDF file. And back: results take the types and order of the data.

# Gives `sources`, and `options` without a `time` that held the times of matrices.
read_sources <- function(data, options, name = "") {
  grid <- options[["time"]]
  if (is.null(grid) || is.character(grid)) grid <- NULL else options[["time"]] <- NULL
  sources <- as_sources(data, name, grid)
  if (!length(sources)) abort("No data were given. Pass data frames, matrices, lists or paths.")
  held <- Filter(function(source) inherits(source, "fdalag_curves"), sources)
  list(
    sources = lapply(sources, function(x) if (inherits(x, "fdalag_curves")) x$bytes else x),
    options = options[!vapply(options, is.null, TRUE)],
    like = if (length(held)) held[[1]]$like
  )
}

as_sources <- function(x, name, grid) {
  if (is.null(x)) {
    list()
  } else if (inherits(x, "fdalag_curves")) {
    list(x)
  } else if (is.data.frame(x)) {
    frame_sources(x, grid)
  } else if (is.matrix(x)) {
    list(matrix_frame(x, needed(name, "A matrix"), grid))
  } else if (is.list(x) && all(c("Ly", "Lt") %in% names(x))) {
    list(lists_frame(x, needed(name, "A pair of Ly and Lt")))
  } else if (is.list(x)) {
    names <- if (is.null(names(x))) rep(if (length(x) == 1) name else "", length(x)) else names(x)
    do.call(c, unname(Map(as_sources, x, names, list(grid))))
  } else if (is.character(x) && (!nzchar(name) || length(x) == 1 || all(file.exists(x)))) {
    as.list(path.expand(unname(x)))
  } else if (is.atomic(x) && length(dim(x)) < 2) {
    columns <- list(subject_ids(names(x), length(x)), unname(x))
    list(list2DF(stats::setNames(columns, c("subject", needed(name, "A vector")))))
  } else {
    abort("Cannot read curves from an object of class '", class(x)[1], "'. See ?curves.")
  }
}

needed <- function(name, what) {
  if (!nzchar(name)) abort(what, " needs the name of its variable, as in list(rain = x).")
  name
}

subject_ids <- function(names, n) {
  if (anyDuplicated(names)) {
    abort("The subject '", names[duplicated(names)][1], "' is named twice. Give each its own name.")
  }
  if (is.null(names)) seq_len(n) else names
}

long_frame <- function(subject, time, name, values) {
  if (!is.numeric(values) && !is.logical(values)) abort("'", name, "' must hold numbers.")
  list2DF(stats::setNames(list(subject, time, as.double(values)), c("subject", "time", name)))
}

matrix_frame <- function(x, name, grid, subjects = subject_ids(rownames(x), nrow(x))) {
  times <- suppressWarnings(as.double(colnames(x)))
  dated <- all(grepl("^\\d{4}-\\d\\d-\\d\\d$", colnames(x)))
  if (anyNA(times) && dated) times <- as.Date(colnames(x))
  if (length(grid) == ncol(x)) times <- grid
  if (length(times) != ncol(x) || anyNA(times)) {
    abort(
      "The matrix '", name, "' has a row a subject, and needs the times of its ", ncol(x),
      " columns. Give them as time = c(...), as its column names, or as list(Ly = x, Lt = times)."
    )
  }
  long_frame(rep(subjects, each = ncol(x)), rep(times, nrow(x)), name, as.vector(t(x)))
}

# fdapace's lists, with the Lid that MakeFPCAInputs() adds.
lists_frame <- function(x, name) {
  values <- x[["Ly"]]
  times <- x[["Lt"]]
  if (is.matrix(values)) {
    return(matrix_frame(values, name, times))
  }
  if (!is.list(times)) times <- rep(list(times), length(values))
  if (!is.list(values) || length(times) != length(values)) {
    abort("Ly and Lt of '", name, "' must be lists of one length, with an entry a subject.")
  }
  ids <- if (is.null(x[["Lid"]])) names(values) else unname(unlist(x[["Lid"]]))
  subjects <- subject_ids(ids, length(values))
  unequal <- which(lengths(values) != lengths(times))[1]
  if (!is.na(unequal)) {
    abort(
      "'", name, "' has ", length(values[[unequal]]), " values and ", length(times[[unequal]]),
      " times for subject ", subjects[unequal], ". Give one time for each value."
    )
  }
  empty <- lengths(values) == 0
  if (all(empty)) abort("'", name, "' has no observations.")
  # A missing value keeps a subject without observations among the subjects.
  values[empty] <- NA
  times[empty] <- list(times[!empty][[1]][1])
  long_frame(rep(subjects, lengths(values)), do.call(c, unname(times)), name, unlist(values))
}

# refund's layout has a row a subject, and matrices as columns.
frame_sources <- function(frame, grid) {
  frame <- as.data.frame(frame)
  wide <- vapply(frame, function(column) NCOL(column) > 1 && is.matrix(column), TRUE)
  nested <- !wide & vapply(frame, function(x) is.list(x) && !inherits(x, "POSIXlt"), TRUE)
  if (any(nested)) {
    abort("The column '", names(frame)[nested][1], "' is a list. Unnest it, or leave it out.")
  }
  if (!any(wide)) {
    return(list(frame))
  }
  if (is.null(frame[["subject"]])) {
    frame$subject <- attr(frame, "row.names")
    wide <- c(wide, FALSE)
  }
  subjects <- subject_ids(frame$subject)
  matrices <- lapply(names(frame)[wide], function(name) {
    matrix_frame(unclass(frame[[name]]), name, grid, subjects)
  })
  c(matrices, if (sum(!wide) > 1) list(frame[!wide]))
}

# The columns that held the subjects and times: all the subjects, and one time as a sample.
columns_like <- function(origin, input, otherwise = NULL) {
  like <- if (is.null(input$like)) as.list(otherwise) else input$like
  column <- function(at) input$sources[[at[1]]][[at[2]]]
  if (!is.null(origin[["subject"]])) like$subject <- unique(column(origin$subject))
  if (!is.null(origin[["time"]])) like$time <- column(origin$time)[1]
  like
}

# Where Python's labels stand among R's subjects.
match_subjects <- function(labels, subjects) {
  if (is.numeric(subjects) && !inherits(subjects, "integer64")) {
    return(match(suppressWarnings(as.double(labels)), subjects))
  }
  match(as.character(labels), trimws(as_utf8(subjects)))
}

restore_subjects <- function(labels, subjects) {
  distinct <- unique(labels)
  found <- match_subjects(distinct, subjects)
  if (anyNA(found)) labels else subjects[found][match(labels, distinct)]
}

restore_times <- function(times, like) {
  if (inherits(times, "POSIXct")) {
    if (inherits(like, "POSIXt")) {
      return(.POSIXct(as.double(times), attr(as.POSIXct(like), "tzone")))
    }
    if (all(as.double(times) %% 86400 == 0)) times <- .Date(as.double(times) / 86400)
  } else if (inherits(like, "difftime") && is.numeric(times)) {
    times <- `units<-`(as.difftime(times, units = "days"), units(like))
  }
  times
}

# In the order of the data's own rows, and with their names, where those are known.
restore_table <- function(table, like, origin = NULL, input = NULL) {
  if (!is.null(table[["subject"]])) table$subject <- restore_subjects(table$subject, like$subject)
  if (!is.null(table[["time"]])) table$time <- restore_times(table$time, like$time)
  rows <- origin[["rows"]]
  if (!is.null(rows)) {
    if (is.unsorted(rows)) table <- list2DF(lapply(table, `[`, order(rows)))
    attr(table, "row.names") <- attr(input$sources[[origin$source]], "row.names")[sort(rows)]
  }
  table
}

# An array with dimnames for reading, and each axis exactly as an attribute of its own name.
restore_array <- function(labelled, like) {
  axes <- lapply(labelled$coords, restore_times, like$time)
  values <- labelled$values
  labels <- lapply(axes, function(x) as.character(if (is.numeric(x)) signif(x, 6) else x))
  if (length(axes) > 1) dimnames(values) <- labels
  kept <- names(labelled$attrs) %in% c("units", "bandwidth", "mean_bandwidth", "kernel", "level")
  extras <- c(axes[names(axes) != "bound"], lapply(labelled$attrs[kept], unlist))
  attributes(values) <- c(attributes(values), extras)
  values
}
