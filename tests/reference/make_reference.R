# Simulates a market and two stocks, and saves what R's packages make of them.
#
#   Rscript tests/reference/make_reference.R
#
# It writes curves.csv and from_r.json beside itself. The second names the versions that made it.
# Nothing here calls fcapm-dask: the conventions are those of docs/method.md.

packages <- c("fda", "pls", "forecast", "sandwich", "urca", "jsonlite")
for (package in packages) suppressMessages(library(package, character.only = TRUE))
setwd(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))

n_days <- 60
n_points <- 77
test_days <- 49:n_days
grid <- seq(0, 1, length.out = n_points)
saved_points <- seq(1, n_points, by = 4)  # twenty points fix a curve of twenty basis functions
n_components <- 3
lambda <- 1e-4

# The market. Returns are in percent, and column 1 is the move from the last close to the first bar.

set.seed(2021)
volatility <- c(0.5, 0.06 + 0.12 * exp(-8 * grid) + 0.03 * grid^4)
noise <- function() t(volatility * matrix(rt(n_days * (n_points + 1), df = 6), ncol = n_days))
delayed <- function(returns, bars) cbind(matrix(0, n_days, bars + 1), returns[, 2:(78 - bars)])
market <- noise()
returns <- list(
  MKT = market,
  FADING = t(t(market) * c(1.2, 1.6 - 0.9 * grid)) + 0.7 * noise(),
  LATE = 0.5 * market + 0.3 * delayed(market, 1) + 0.2 * delayed(market, 3) + noise()
)
returns <- lapply(returns, round, 3)
night <- lapply(returns, function(r) r[, 1])
curves <- lapply(returns, function(r) round(t(apply(r[, -1], 1, cumsum)), 3))
rows <- Map(function(...) data.frame(...), symbol = names(curves), night = night, v = curves)
write.csv(do.call(rbind, rows), "curves.csv", row.names = FALSE, quote = FALSE)
x <- curves$MKT

# The surfaces. Each estimator takes the days to fit on, and gives `beta` and all days' `curves`.

splines <- create.bspline.basis(c(0, 1), nbasis = 20, norder = 4)
on_grid <- eval.basis(grid, splines)
gram <- eigen(eval.penalty(splines, 0), symmetric = TRUE)
gram_power <- function(power) gram$vectors %*% (gram$values^power * t(gram$vectors))
smoothed <- function(values) smooth.basis(grid, t(values), splines)$fd
orthonormal <- function(values) t(smoothed(values)$coefs) %*% gram_power(0.5)
functions <- on_grid %*% gram_power(-0.5)

# `slopes` takes the market's orthonormal coefficients to the stock's.
surface <- function(slopes, y, days) {
  centred <- sweep(orthonormal(x), 2, colMeans(orthonormal(x[days, ])))
  expected <- sweep(centred %*% slopes, 2, colMeans(orthonormal(y[days, ])), "+")
  list(beta = functions %*% slopes %*% t(functions), curves = expected %*% t(functions))
}

fpcr <- function(y, days) {
  leading <- function(values) {
    pca <- prcomp(orthonormal(values[days, ]))
    kept <- seq_len(which(cumsum(pca$sdev^2) >= 0.95 * sum(pca$sdev^2))[1])
    list(scores = pca$x[, kept, drop = FALSE], loadings = pca$rotation[, kept, drop = FALSE])
  }
  of_x <- leading(x)
  of_y <- leading(y)
  slopes <- of_x$loadings %*% coef(lm(of_y$scores ~ 0 + of_x$scores)) %*% t(of_y$loadings)
  c(surface(slopes, y, days), components = list(c(ncol(of_x$scores), ncol(of_y$scores))))
}

fplsr <- function(y, days) {
  fit <- plsr(orthonormal(y[days, ]) ~ orthonormal(x[days, ]), n_components, method = "kernelpls")
  surface(coef(fit)[, , 1], y, days)
}

pflm <- function(y, days) {
  penalty <- bifdPar(bifd(diag(20), splines, splines), 2, 2, lambda, lambda)
  fit <- linmod(smoothed(x[days, ]), smoothed(y[days, ]), list(fdPar(splines, 2, 0), penalty))
  surface(gram_power(0.5) %*% fit$beta1estbifd$coefs %*% gram_power(0.5), y, days)
}

# The models that regress each time of the stock on some of the market's points.
pointwise <- function(predict_at) function(y, days) {
  list(curves = sapply(seq_len(n_points), function(v) {
    data <- data.frame(y = y[, v], so_far = I(x[, 1:v, drop = FALSE]), now = x[, v])
    drop(predict_at(data[days, ], data, min(v, n_components)))
  }))
}
with_components <- function(method) pointwise(function(fitted_on, data, count) {
  predict(method(y ~ so_far, count, data = fitted_on), data, ncomp = count)
})
concurrent <- pointwise(function(fitted_on, data, count) predict(lm(y ~ now, fitted_on), data))

bar_returns <- function(values) cbind(values[, 1], t(diff(t(values))))
realized <- function(y, days) {
  list(curves = x * coef(lm(c(bar_returns(y[days, ])) ~ 0 + c(bar_returns(x[days, ])))))
}

models <- list(
  fpcr = fpcr, fplsr = fplsr, pflm = pflm, realized = realized, concurrent = concurrent,
  "fpcr-causal" = with_components(pcr), "fplsr-causal" = with_components(plsr)
)

scored <- function(model, y) {
  fit <- model(y, 1:n_days)
  prediction <- t(sapply(test_days, function(day) model(y, 1:(day - 1))$curves[day, ]))
  mse <- colMeans((y - fit$curves)^2)
  errors <- y[test_days, ] - prediction
  Filter(Negate(is.null), list(
    beta = fit$beta[saved_points, saved_points],
    components = fit$components,
    prediction = prediction[, saved_points],
    r2 = mean(1 - mse / colMeans(scale(y, scale = FALSE)^2)),
    rmse = mean(sqrt(mse)),
    rmspe = mean(sqrt(colMeans(errors^2))),
    daily_loss = rowMeans(errors^2)
  ))
}

# The tests and the table of betas.

# The statistic of stationarity is the mean over the times of KPSS's, before that is scaled.
stationarity <- function(y) {
  mean(apply(y, 2, function(at) ur.kpss(at, use.lag = 0)@teststat * mean((at - mean(at))^2)))
}

betas <- function(symbol) {
  stock <- bar_returns(curves[[symbol]])
  market <- bar_returns(x)
  lagged <- sapply(0:6, function(bars) c(cbind(matrix(0, n_days, bars), market)[, 1:n_points]))
  summed <- function(name, y, predictors, day) {
    fit <- lm(y ~ 0 + predictors)
    covariance <- vcovCL(fit, cluster = day, type = "HC0", cadjust = FALSE)
    setNames(list(sum(coef(fit)), sqrt(sum(covariance))), paste0(name, c("", "_se")))
  }
  over <- function(name, bars) {
    summed(name, c(stock[, bars]), c(market[, bars]), c(row(stock)[, bars]))
  }
  c(
    over("beta", 1:n_points), over("beta_first_hour", 1:11), over("beta_last_hour", 66:n_points),
    summed("beta_with_lags", c(stock), lagged, c(row(stock))),
    summed("beta_night", night[[symbol]][-1], night$MKT[-1], 2:n_days)
  )
}

of_stock <- function(symbol) {
  results <- lapply(models, scored, y = curves[[symbol]])
  for (model in setdiff(names(models), "realized")) {
    test <- dm.test(results[[model]]$daily_loss, results$realized$daily_loss, power = 1)
    results[[model]][c("dm", "dm_p")] <- unname(c(test$statistic, test$p.value))
  }
  daily <- function(s) (night[[s]] + curves[[s]][, n_points])[-1]
  capm <- summary(lm(daily(symbol) ~ daily("MKT")))
  list(
    models = results, betas = betas(symbol), stationarity = stationarity(curves[[symbol]]),
    capm = list(scalar_beta = coef(capm)[2, 1], r2 = capm$r.squared)
  )
}

versions <- lapply(setNames(packages, packages), function(name) format(packageVersion(name)))
reference <- list(
  versions = c(R = format(getRversion()), versions),
  market_stationarity = stationarity(x),
  stocks = sapply(c("FADING", "LATE"), of_stock, simplify = FALSE)
)
write_json(reference, "from_r.json", auto_unbox = TRUE, digits = I(11), pretty = TRUE)
