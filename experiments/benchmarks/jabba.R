# Fit one stock with JABBA's default chains. Prints its processor-seconds, and the effective draws of r or K if fewer.
# Arguments: the table; the medians and log-sds of r, K and the starting depletion; the fixed observation error.
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[1])
numbers <- as.numeric(arguments[-1])
as_cv <- function(log_sd) sqrt(expm1(log_sd^2))
columns <- function(prefix) table[, c("year", grep(prefix, names(table), value = TRUE))]

input <- JABBA::build_jabba(
  catch = table[, c("year", "catch")],
  cpue = columns("^index"),
  se = if (any(grepl("^se", names(table)))) columns("^se"),
  model.type = "Schaefer",
  add.catch.CV = FALSE,
  r.prior = numbers[1:2],
  K.prior = c(numbers[3], as_cv(numbers[4])),
  psi.prior = c(numbers[5], as_cv(numbers[6])),
  fixed.obsE = numbers[7],
  verbose = FALSE
)

# JABBA shuffles the draws that it returns, so the chains are caught as they leave JAGS.
chains <- NULL
suppressMessages(trace(
  "jags", where = asNamespace("R2jags"), print = FALSE,
  exit = quote(chains <<- returnValue()$BUGSoutput$sims.array)
))
seconds <- system.time(JABBA::fit_jabba(input, do.ppc = FALSE, verbose = FALSE))
effective <- sapply(c("r", "K"), function(name) sum(coda::effectiveSize(log(chains[, , name]))))
cat("\n", sum(seconds[c("user.self", "sys.self")]), min(effective), "\n")
