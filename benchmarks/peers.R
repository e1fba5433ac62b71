# Times one fit by an installed R package: Rscript peers.R <job> <file of doubles> <rows>
# Prints seconds, log-likelihood and added megabytes.
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
doubles <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
df <- as.data.frame(matrix(doubles, nrow = as.integer(arguments[3]), byrow = TRUE))
covariates <- if (ncol(df) > 2) paste0("x", seq_len(ncol(df) - 2))
names(df) <- c("left", "right", covariates)
model <- function(outcome) as.formula(paste(outcome, "~", paste(covariates, collapse = "+")))

if (job == "survreg") {
  suppressMessages(library(survival))
  df$left[df$left == 0] <- NA
  df$right[is.infinite(df$right)] <- NA
} else {
  suppressMessages(library(icenReg))
}
fit <- switch(job,
  npmle = function() ic_np(df[, 1:2])$llk,
  ph = , po = function() ic_sp(model("cbind(left, right)"), df, model = job)$llk,
  bootstrap = function() ic_sp(model("cbind(left, right)"), df, model = "po", bs_samples = 1000)$llk,
  weibull = function() ic_par(model("cbind(left, right)"), df, model = "aft")$llk,
  generalized_gamma = function() ic_par(model("cbind(left, right)"), df, dist = "generalgamma")$llk,
  survreg = function() survreg(model("Surv(left, right, type = 'interval2')"), df)$loglik[2]
)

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
cat(sprintf("%.6f %.9f %.1f\n", median(if (length(seconds) > 1) seconds[-1] else seconds), value, added))
