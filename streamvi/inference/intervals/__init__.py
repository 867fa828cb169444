"""The posterior beyond mean field, by linear response or by importance sampling."""
