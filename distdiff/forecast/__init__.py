"""The forecasting application, for a table of one's own. The research core never imports it."""
