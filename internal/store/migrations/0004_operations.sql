-- +goose Up
-- +goose StatementBegin
-- How many events a row stands for: more than one where a flood was summed up.
ALTER TABLE audit ADD COLUMN weight INTEGER NOT NULL DEFAULT 1;

-- Which counters give way to a flood, the lowest first. Those of 0 never do.
ALTER TABLE failures ADD COLUMN worth INTEGER NOT NULL DEFAULT 0;
CREATE INDEX failures_worth ON failures (worth, count, expires_at);

CREATE INDEX failures_expiry ON failures (expires_at);
CREATE INDEX one_time_expiry ON one_time (expires_at);
CREATE INDEX trusted_browsers_expiry ON trusted_browsers (expires_at);
CREATE INDEX outage_passwords_expiry ON outage_passwords (expires_at);
-- +goose StatementEnd
