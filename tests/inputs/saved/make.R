# Writes the two files beside it, which hold what only R can: Rscript make.R
counties <- data.frame(
  fips = as.character(c(1001, NA, 1e5)), whole = as.character(c(7L, 8L, NA)), rate = c(1.5, 2, NA),
  kind = addNA(factor(c("b", NA, "a"))), town = c(iconv("Köln €", "UTF-8", "CP1252"), "Łódź", NA)
)
Encoding(counties$town)[1] <- "latin1"
double <- compiler::cmpfun(function(x) 2 * x)
line <- lm(rate ~ 1, counties)
place <- new.env()
save(double, counties, line, place, file = "workspace.RData")

unmarked <- data.frame(iconv(c("Łódź", "Gdańsk"), "UTF-8", "CP1250", mark = FALSE))
names(unmarked) <- "town"
years <- list(first = data.frame(v = 1), later = list(data.frame(v = 2), unmarked))
save(years, file = "list.RData", version = 2)
