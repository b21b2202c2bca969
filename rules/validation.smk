# One target for each validation study.
