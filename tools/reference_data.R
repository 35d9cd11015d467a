# Write the tables that the tests against msm and moveHMM read, laid out for JAXBEHAV_DATA.
#
#     Rscript tools/reference_data.R FOLDER
#
# The data are published only inside those two R packages, under the GPL, and the elk's steps and
# states must come from moveHMM itself. A package that is missing is downloaded from CRAN into a
# temporary library.

# The checksums of the published data, as `write_table` writes them.
MD5 <- c(
  "multistate/bos.csv" = "692af1829d99747b4322809fdd3698ab",
  "multistate/cav.csv" = "48ae6de1dba2e23ed5a7e15d3601b6df",
  "elk/elk.csv" = "9fd394803d2d436988024a474d2ede6b"
)
DEAD <- 4

folder <- commandArgs(trailingOnly = TRUE)
if (length(folder) != 1) stop("Give one folder: Rscript tools/reference_data.R FOLDER")

download_if_missing <- function(packages) {
  missing <- setdiff(packages, rownames(installed.packages()))
  if (length(missing) == 0) return(invisible())
  mirror <- sub("@CRAN@", "https://cloud.r-project.org", getOption("repos"), fixed = TRUE)
  dir.create(temporary <- tempfile())
  .libPaths(c(temporary, .libPaths()))
  install.packages(missing, lib = temporary, repos = mirror)
}

# Seventeen digits give each number back exactly.
write_table <- function(table, name) {
  as_text <- function(x) ifelse(is.na(x), "", sprintf("%.17g", x))
  columns <- lapply(table, function(x) if (is.numeric(x)) as_text(x) else as.character(x))
  lines <- c(paste(names(table), collapse = ","), do.call(paste, c(columns, sep = ",")))
  path <- file.path(folder, name)
  dir.create(dirname(path), recursive = TRUE, showWarnings = FALSE)
  writeBin(charToRaw(paste0(lines, "\n", collapse = "")), path)
  if (name %in% names(MD5) && tools::md5sum(path) != MD5[[name]]) {
    unlink(path)
    stop(name, " does not have the checksum of the data that the tests were written for.")
  }
}

write_multistate <- function() {
  write_table(msm::bos[c("ptnum", "time", "state")], "multistate/bos.csv")
  cav <- msm::cav[c("PTNUM", "years", "state")]
  write_table(cav, "multistate/cav.csv")
  alive <- cav[cav$state != DEAD, ]
  seen_again <- alive$PTNUM[duplicated(alive$PTNUM)]
  write_table(alive[alive$PTNUM %in% seen_again, ], "multistate/cav_alive.csv")
}

# The values are those of `elk_model` in the tests. With `fit`, they are only the start.
decoded_elk <- function(steps, fit) {
  model <- moveHMM::fitHMM(
    steps,
    nbStates = 2,
    stepPar0 = c(0.4, 3, 0.4, 4, 0.002, 0.001), # The means, the sds and the masses at zero.
    anglePar0 = c(3, 0, 0.6, 0.2), # The means and the concentrations.
    beta0 = matrix(c(-2, -1.5), nrow = 1), # The log odds of leaving each state within a row.
    delta0 = c(0.3, 0.7),
    fit = fit
  )
  data.frame(
    viterbi = moveHMM::viterbi(model),
    p1 = moveHMM::stateProbs(model)[, 1],
    step_residual = moveHMM::pseudoRes(model)$stepRes
  )
}

write_elk <- function() {
  elk <- moveHMM::elk_data[c("ID", "Easting", "Northing", "dist_water")]
  write_table(elk, "elk/elk.csv")
  axes <- c("Easting", "Northing")
  elk[axes] <- elk[axes] / 1000
  elk$dist_water <- (elk$dist_water - mean(elk$dist_water)) / sd(elk$dist_water)
  steps <- moveHMM::prepData(elk, type = "UTM", coordNames = axes)
  write_table(steps, "elk/elk_prepared.csv")
  write_table(decoded_elk(steps, fit = FALSE), "elk/decoded_fixed_const.csv")
  write_table(decoded_elk(steps, fit = TRUE), "elk/decoded_opt_const.csv")
}

download_if_missing(c("msm", "moveHMM"))
write_multistate()
write_elk()
