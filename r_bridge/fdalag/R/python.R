# Finding Python, calling it, and turning its errors and warnings into R conditions.

state <- new.env(parent = emptyenv())

abort <- function(..., class = "fdalag_data_error") {
  stop(errorCondition(paste0(...), class = c(class, "fdalag_error")))
}

environment_python <- function() {
  folder <- file.path(tools::R_user_dir("fdalag"), "python")
  file.path(folder, if (.Platform$OS.type == "windows") "Scripts/python.exe" else "bin/python")
}

source_record <- function() file.path(tools::R_user_dir("fdalag"), "source")

.onLoad <- function(...) {
  py_require <- get0("py_require", asNamespace("reticulate"), inherits = FALSE) # from 1.41
  needs <- python_needs()
  if (!is.null(py_require) && !reticulate::py_available()) {
    py_require(packages = needs$packages, python_version = needs$python_version)
  }
}

# For an environment that reticulate builds, as it does when another package starts Python first.
# fdalag is named by its path: a bare name would fetch whatever a package index has under it.
python_needs <- function() {
  source <- if (file.exists(source_record())) readLines(source_record(), 1)
  address <- function() paste0("fdalag @ file:///", utils::URLencode(sub("^/", "", source)))
  list(packages = if (length(source) && file.exists(source)) address(), python_version = ">=3.11")
}

install_fdalag <- function(source = ".", python = NULL, extras = character()) {
  if (!file.exists(file.path(source, "pyproject.toml")) && !utils::file_test("-f", source)) {
    abort(
      "'", source, "' is neither a clone of fdalag nor a wheel. ",
      "Give the folder that holds pyproject.toml."
    )
  }
  run <- function(program, ...) {
    if (run_python(program, c(...)) != 0) {
      abort(
        "Setting up Python failed; the reason is printed above. It needs access to pip's ",
        "packages and, on Debian or Ubuntu, python3-venv.",
        class = "fdalag_python_error"
      )
    }
  }
  target <- environment_python()
  run(suitable_python(python), "-m", "venv", "--clear", dirname(dirname(target)))
  extras <- if (length(extras)) paste0("[", paste(extras, collapse = ","), "]")
  run(target, "-m", "pip", "install", "--quiet", paste0(normalizePath(source), extras))
  writeLines(normalizePath(source, "/"), source_record())
  message("fdalag's Python side is installed in ", dirname(dirname(target)))
  invisible(target)
}

# R puts the system's libraries first on the loader's path, where the system's libpython would
# stand in for that of a pyenv or conda Python, and leave it without SSL.
run_python <- function(program, arguments, ...) {
  path <- Sys.getenv("LD_LIBRARY_PATH")
  if (nzchar(path)) {
    on.exit(Sys.setenv(LD_LIBRARY_PATH = path))
    folders <- strsplit(path, ":", fixed = TRUE)[[1]]
    system <- grepl("^/usr/lib(64)?(/[^/]*-linux-[^/]*)?/?$", folders)
    Sys.setenv(LD_LIBRARY_PATH = paste(folders[!system], collapse = ":"))
  }
  system2(program, shQuote(arguments), ...)
}

suitable_python <- function(python) {
  usual <- c("python3", "python", paste0("python3.", 15:11))
  candidates <- Sys.which(if (is.null(python)) usual else python)
  # reticulate embeds Python, which takes a shared library; Windows and macOS frameworks have one.
  probe <- paste(
    "import sys, sysconfig as c;",
    "shared = c.get_config_var('Py_ENABLE_SHARED') != 0 or c.get_config_var('PYTHONFRAMEWORK');",
    "sys.exit(sys.version_info < (3, 11) or not shared)"
  )
  for (candidate in candidates[nzchar(candidates)]) {
    if (run_python(candidate, c("-c", probe), stdout = FALSE, stderr = FALSE) == 0) {
      return(candidate)
    }
  }
  abort(
    "fdalag needs Python 3.11 or newer, built with a shared library, and found none. Install one, ",
    "and if it is not on the PATH name it: install_fdalag(python = '/path/to/python').",
    class = "fdalag_python_error"
  )
}

fdalag_available <- function() {
  tryCatch(!is.null(python_side()), fdalag_python_error = function(condition) FALSE)
}

python_side <- function() {
  if (!is.null(state$module)) {
    return(state$module)
  }
  started <- reticulate::py_available()
  if (!started) {
    # A Python that reticulate downloads by itself would not hold fdalag.
    set <- set_if_unset(RETICULATE_USE_MANAGED_VENV = "no", RETICULATE_MINICONDA_ENABLED = "FALSE")
    on.exit(Sys.unsetenv(set))
    if (file.exists(own <- environment_python())) {
      set <- c(set, set_if_unset(RETICULATE_PYTHON_FALLBACK = own))
      if (!python_is_chosen()) set <- c(set, set_if_unset(RETICULATE_PYTHON = own))
    }
  }
  state$module <- tryCatch(import_service(), error = function(condition) {
    if (is.null(state$remedy)) state$remedy <- python_remedy(started) # later, we started it
    used <- if (reticulate::py_available()) paste0(" from ", reticulate::py_config()$python)
    abort(
      "The Python package fdalag could not be loaded", used, " (",
      trimws(sub("\n.*", "", conditionMessage(condition))), "). ", state$remedy,
      class = "fdalag_python_error"
    )
  })
  state$module
}

# Gives the names of the environment variables that it set.
set_if_unset <- function(...) {
  settings <- list(...)[!nzchar(Sys.getenv(...names()))]
  if (length(settings)) do.call(Sys.setenv, settings)
  as.character(names(settings))
}

# Whether the user insists on a Python, as by use_virtualenv(required = TRUE).
python_is_chosen <- function() {
  forced <- tryCatch(reticulate::py_discover_config()$forced, error = function(failure) NULL)
  any(grepl("use_python|RETICULATE_PYTHON(_ENV)?$", forced))
}

python_remedy <- function(started) {
  if (started) {
    return(paste(
      "That Python was already running, and R can hold only one. Restart R and use fdalag before",
      "anything else starts Python, or install fdalag into that one with pip."
    ))
  }
  paste(
    "Install fdalag into that Python with pip; or run",
    "fdalag::install_fdalag(\"path/to/your/clone\") once, restart R, and choose no other Python."
  )
}

import_service <- function() {
  reticulate::py_config()
  # Python looks in the working directory first, and a clone's fdalag/ is not the whole package.
  old <- setwd(tempdir())
  on.exit(setwd(old))
  reticulate::import("fdalag.r_bridge.service", convert = FALSE)
}

ask_python <- function(action, ...) {
  version <- unname(getNamespaceVersion("fdalag"))
  request <- to_bytes(list(version = version, action = action, arguments = list(...)))
  service <- python_side() # before py_to_r(), which would start whichever Python it finds
  reply <- from_bytes(reticulate::py_to_r(service$answer(request)))
  for (raised in reply[["warnings"]]) {
    warning(warningCondition(raised$message, class = raised$class))
  }
  if (!is.null(reply[["error"]])) abort(reply$error$message, class = reply$error$class)
  reply[["value"]]
}

# The arguments in `...`, which Python takes by name only.
named_options <- function(...) {
  options <- list(...)
  if (length(options) && (is.null(names(options)) || !all(nzchar(names(options))))) {
    abort("Every further argument needs its name, as in period = \"year\".")
  }
  stats::setNames(options, as.character(names(options)))
}
