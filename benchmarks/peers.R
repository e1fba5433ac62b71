# Times one fit by an installed R package, and prints seconds, log-likelihood and added megabytes.
#   Rscript peers.R <package> <job> <file of doubles> <columns> <x> <ancillary> <cure> <knots>
# The file holds one row after another. The last five arguments are lists, joined by commas.
arguments <- commandArgs(trailingOnly = TRUE)
listed <- function(position) strsplit(arguments[position], ",")[[1]]
package <- arguments[1]
job <- arguments[2]
columns <- listed(4)
covariates <- listed(5)
ancillary <- listed(6)
cure <- listed(7)
log_knots <- log(as.numeric(listed(8)))

doubles <- readBin(arguments[3], "double", file.size(arguments[3]) / 8)
df <- as.data.frame(matrix(doubles, ncol = length(columns), byrow = TRUE))
names(df) <- columns

model <- function(outcome, terms = covariates) {
  reformulate(if (length(terms)) terms else "1", outcome, env = globalenv())
}

# The outcome of the survival package, which marks an open end as missing.
INTERVAL <- "Surv(left, right, type = 'interval2')"
with_open_ends <- function(df) {
  df$left[df$left == 0] <- NA
  df$right[is.infinite(df$right)] <- NA
  df
}

# For the packages that take a flag, and a censored row's one time as both of its ends.
with_event_flag <- function(df) {
  df$event <- as.numeric(is.finite(df$right))
  df$right <- ifelse(df$event == 1, df$right, df$left)
  df
}

# Each function puts the rows in its package's form, which is not timed. It returns the call that
# is timed, whose value is the log-likelihood.
calls <- list()

calls$survival <- function() {
  rows <- with_open_ends(df)
  function() survreg(model(INTERVAL), rows)$loglik[2]
}

calls$icenReg <- function() {
  ends <- "cbind(left, right)"
  switch(job,
    npmle = function() ic_np(df[, c("left", "right")])$llk,
    ph = , po = function() ic_sp(model(ends), df, model = job)$llk,
    bootstrap = function() ic_sp(model(ends), df, model = "po", bs_samples = 1000)$llk,
    weibull = function() ic_par(model(ends), df, model = "aft")$llk,
    generalized_gamma = function() ic_par(model(ends), df, dist = "generalgamma")$llk
  )
}

calls$flexsurv <- function() {
  rows <- with_open_ends(df)
  outer <- c(1, length(log_knots))
  inner_knots <- log_knots[-outer]
  outer_knots <- log_knots[outer]
  shape <- list(shape = model(NULL, ancillary))
  switch(job,
    spline = function() {
      flexsurvspline(model(INTERVAL), rows, knots = inner_knots, bknots = outer_knots)$loglik
    },
    ancillary = function() flexsurvreg(model(INTERVAL), shape, rows, dist = "weibull")$loglik
  )
}

# Its own start fails on intervals. This one is an exponential, with all who are censored cured.
calls$flexsurvcure <- function() {
  rows <- with_open_ends(df)
  seen <- is.finite(df$right)
  start <- c(mean(!seen), 1, mean(df$left[seen] + df$right[seen]) / 2)
  others <- list(scale = model(NULL))
  if (length(ancillary)) others$shape <- model(NULL, ancillary)
  formula <- model(INTERVAL, cure)
  function() flexsurvcure(formula, rows, dist = "weibull", anc = others, inits = start)$loglik
}

# With a lower end of exactly 0 it maximises another likelihood. Just above 0, it is ours.
calls$frailtypack <- function() {
  rows <- with_event_flag(df)
  rows$left <- pmax(rows$left, 1e-12)
  formula <- model("SurvIC(left, right, event)", c("cluster(cluster)", covariates))
  function() frailtyPenal(formula, data = rows, hazard = "Weibull", print.times = FALSE)$logLik
}

# Its likelihood is the integral over each window of origins, where ours is the mean.
calls$coarseDataTools <- function() {
  width <- df$origin_to - df$origin_from
  type <- (width == 0) + (df$left == df$right)
  rows <- cbind(EL = df$origin_from, ER = df$origin_to, SL = df$left, SR = df$right, type)
  log_widths <- sum(log(width[width > 0]))
  function() dic.fit(rows, dist = "L")@loglik - log_widths
}

# A row is a rectangle in time and cause. Cause k is (k - 1, k], and a missing one is all of them.
calls$MLEcens <- function() {
  beyond <- 2 * max(df$left, df$right[is.finite(df$right)])
  known <- !is.na(df$cause)
  lowest <- ifelse(known, df$cause - 1, 0)
  highest <- ifelse(known, df$cause, max(df$cause[known]))
  rectangles <- cbind(df$left, pmin(df$right, beyond), lowest, highest)
  function() computeMLE(rectangles)$llh
}

calls$SmoothHazard <- function() {
  rows <- with_event_flag(df)
  illness <- model("Hist(time = list(left, right), event = event)")
  death <- model("Hist(time = exit, event = died, entry = entry)")
  function() idm(illness, death, data = rows, conf.int = FALSE)$loglik[2]
}

suppressMessages(library(package, character.only = TRUE))
fit <- calls[[package]]()

megabytes <- function(field) {
  if (!file.exists("/proc/self/status")) return(NaN)
  as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024
}
invisible(gc())
if (file.exists("/proc/self/clear_refs")) cat("5", file = "/proc/self/clear_refs")
before <- megabytes("VmRSS")
seconds <- c()
while (length(seconds) == 0 || (seconds[1] < 8 && (length(seconds) < 4 || sum(seconds) < 1))) {
  start <- Sys.time()
  value <- fit()
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
  if (length(seconds) == 1) added <- megabytes("VmHWM") - before
}
cat(sprintf("\n%.6f %.9f %.1f\n", median(if (length(seconds) > 1) seconds[-1] else seconds), value, added))
