# Usage: Rscript peers.R PEER POINTS.bin ROWS COLUMNS OUT.bin
# Writes the seconds, then the centre, then the scatter matrix.
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[3])
d <- as.integer(arguments[4])
x <- matrix(readBin(arguments[2], "double", n * d), n, d, byrow = TRUE)
peers <- list(
  ellipsoidhull = function() with(cluster::ellipsoidhull(x, tol = 1e-3, maxit = 1e6), c(loc, cov)),
  cov.rob = function() with(MASS::cov.rob(x, quantile.used = ceiling(0.9 * n), method = "mve"), c(center, cov)),
  CovMcd = function() {
    fit <- rrcov::CovMcd(x, alpha = 0.9)
    c(fit@center, fit@cov)
  }
)
invisible(loadNamespace(c(ellipsoidhull = "cluster", cov.rob = "MASS", CovMcd = "rrcov")[[arguments[1]]]))
set.seed(0)
seconds <- Inf
for (run in 1:3) {
  seconds <- min(seconds, system.time(found <- peers[[arguments[1]]]())[["elapsed"]])
  if (seconds > 3) break
}
writeBin(c(seconds, unname(found)), arguments[5])
