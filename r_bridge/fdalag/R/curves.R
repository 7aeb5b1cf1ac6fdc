# Reading, describing and writing curves.

new_curves <- function(reply, input = NULL) {
  like <- columns_like(reply$origin, input)
  structure(list(bytes = reply$bytes, like = like), class = "fdalag_curves")
}

curves <- function(data, subject = NULL, time = NULL, ...) {
  input <- read_sources(data, named_options(subject = subject, time = time, ...))
  new_curves(ask_python("curves", sources = input$sources, options = input$options), input)
}

at_sites <- function(grid, sites, method = "nearest", ...) {
  curves(grid, sites = sites, site_method = method, ...)
}

simulate_curves <- function(design, n, seed = NULL) {
  if (is.null(seed)) seed <- sample.int(.Machine$integer.max, 1) # so that set.seed() applies
  new_curves(ask_python("simulate", design = design, n = n, seed = seed))
}

example_file <- function(name) ask_python("example_file", name = name)

write_curves <- function(x, path) {
  if (!inherits(x, "fdalag_curves")) x <- curves(x)
  ask_python("write_bytes", content = x$bytes, path = path.expand(path))
  invisible(path)
}

to_frame <- function(data, name = NULL, ...) {
  input <- read_sources(data, named_options(...), if (length(name) == 1) name else "")
  reply <- ask_python("to_frame",
    sources = input$sources, variables = if (length(name)) as.list(unname(name)),
    options = input$options
  )
  restore_table(reply$table, columns_like(reply$origin, input))
}

as.data.frame.fdalag_curves <- function(x, row.names = NULL, optional = FALSE, ...) to_frame(x)

print.fdalag_curves <- function(x, ...) {
  writeLines(ask_python("describe", sources = list(x$bytes), options = named_options()))
  invisible(x)
}
