# Values as bytes, to and from Python. `r_bridge/service/wire.py` is the other half.

to_bytes <- function(value) {
  connection <- rawConnection(raw(), "wb")
  on.exit(close(connection))
  put_value(value, connection)
  rawConnectionValue(connection)
}

from_bytes <- function(bytes) {
  connection <- rawConnection(bytes, "rb")
  on.exit(close(connection))
  get_value(connection)
}

# Marks a vector that Python is to get as an array, whatever its length. Unmarked vectors are
# arguments: one element becomes a scalar, several a list, and named ones a dict.
as_array <- function(vector) structure(list(vector), class = "fdalag_array")

put_head <- function(kind, count, connection) {
  writeBin(kind, connection)
  writeBin(as.integer(count), connection, endian = "little")
}

put_value <- function(value, connection) {
  if (inherits(value, "POSIXlt")) value <- as.POSIXct(value)
  if (is.null(value)) {
    put_head("null", 0, connection)
  } else if (is.raw(value)) {
    put_head("raw", length(value), connection)
    writeBin(value, connection)
  } else if (inherits(value, "fdalag_array")) {
    put_vector(value[[1]], connection)
  } else if (is.data.frame(value)) {
    put_head("frame", length(value) + 1, connection)
    put_text(names(value), connection)
    for (column in value) put_vector(column, connection)
  } else if (is.matrix(value)) {
    put_head("array", 2, connection)
    put_vector(dim(value), connection)
    put_vector(as.double(value), connection)
  } else if (!is.list(value) && !is.atomic(value)) {
    abort("An object of class '", class(value)[1], "' cannot be passed to Python.")
  } else if (!is.null(names(value))) {
    put_head("named", length(value) + 1, connection)
    put_text(names(value), connection)
    for (i in seq_along(value)) put_value(value[[i]], connection)
  } else if (is.list(value)) {
    put_head("list", length(value), connection)
    for (item in value) put_value(item, connection)
  } else {
    put_head(if (length(value) == 1) "scalar" else "items", 1, connection)
    put_vector(value, connection)
  }
}

put_vector <- function(x, connection) {
  start <- function(kind, count) put_head(kind, count, connection)
  numbers <- function(kind, x) {
    start(kind, length(x))
    attributes(x) <- NULL
    writeBin(x, connection, endian = "little")
  }
  if (inherits(x, "integer64")) {
    numbers("integer64", x)
  } else if (inherits(x, "POSIXt")) {
    start("instant", 1)
    numbers("double", as.double(as.POSIXct(x)))
  } else if (inherits(x, "Date")) {
    start("date", 1)
    numbers("double", 86400 * as.double(x))
  } else if (inherits(x, "difftime")) {
    start("duration", 1)
    numbers("double", as.double(x, units = "secs"))
  } else if (is.factor(x) || is.character(x)) {
    start(if (is.factor(x)) "factor" else "string", 2)
    levels <- if (is.factor(x)) levels(x) else unique(x)
    levels <- levels[!is.na(levels)]
    put_text(levels, connection)
    numbers("integer", match(x, levels))
  } else if (is.double(x) || anyNA(x)) {
    numbers("double", as.double(x))
  } else {
    if (is.logical(x)) start("logical", 1)
    numbers("integer", as.integer(x))
  }
}

put_text <- function(text, connection) {
  bytes <- writeBin(as_utf8(text), raw(), useBytes = TRUE)
  put_head("text", length(bytes), connection)
  writeBin(bytes, connection)
}

# In the C locale R reads UTF-8 files without marking them, and enc2utf8() would escape them.
as_utf8 <- function(text) {
  text <- as.character(text)
  unmarked <- Encoding(text) == "unknown" & validUTF8(text)
  if (any(unmarked) && !l10n_info()[["Latin-1"]]) Encoding(text)[unmarked] <- "UTF-8"
  text <- enc2utf8(text)
  if (!all(validUTF8(text))) {
    abort(
      "The text ", encodeString(text[!validUTF8(text)][1], quote = "'"), " is not valid UTF-8. ",
      "Read it with its encoding, as in read.csv(file, fileEncoding = 'latin1')."
    )
  }
  text
}

get_value <- function(connection) {
  kind <- readBin(connection, "character")
  count <- readBin(connection, "integer", endian = "little")
  if (kind %in% c("raw", "double", "integer")) {
    values <- readBin(connection, kind, count, endian = "little")
    if (kind == "double") values[is.nan(values)] <- NA
    return(values)
  }
  if (kind == "text") {
    bytes <- readBin(connection, "raw", count)
    text <- readBin(bytes, "character", sum(bytes == 0))
    Encoding(text) <- "UTF-8"
    return(text)
  }
  parts <- lapply(seq_len(count), function(i) get_value(connection))
  switch(kind,
    null = NULL,
    list = parts,
    named = stats::setNames(parts[-1], parts[[1]]),
    frame = list2DF(stats::setNames(parts[-1], parts[[1]])),
    array = `dim<-`(parts[[2]], parts[[1]]),
    logical = as.logical(parts[[1]]),
    string = c(NA, parts[[1]])[parts[[2]] + 1L],
    factor = factor(parts[[2]], seq_along(parts[[1]]), parts[[1]]),
    instant = .POSIXct(parts[[1]], "UTC"),
    duration = as.difftime(parts[[1]] / 86400, units = "days")
  )
}
