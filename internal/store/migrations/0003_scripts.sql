-- +goose Up
-- +goose StatementBegin
-- What scripts remember. An expiry of 0 is never.
CREATE TABLE script_entries (
	name       TEXT PRIMARY KEY,
	value      TEXT NOT NULL,
	expires_at BIGINT NOT NULL
);
CREATE INDEX script_entries_expiry ON script_entries (expires_at);
-- +goose StatementEnd
