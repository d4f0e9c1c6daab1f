-- +goose Up
CREATE TABLE signing_keys (
	sealed     BYTEA NOT NULL,
	created_at BIGINT NOT NULL
);

CREATE TABLE grants (
	id         TEXT PRIMARY KEY,
	account_id TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	code_hash  BYTEA NOT NULL UNIQUE,
	code_uses  INTEGER NOT NULL DEFAULT 0,
	revoked    BOOLEAN NOT NULL DEFAULT FALSE,
	details    TEXT NOT NULL,
	expires_at BIGINT NOT NULL
);
CREATE INDEX grants_account ON grants (account_id);
CREATE INDEX grants_expiry ON grants (expires_at);

CREATE TABLE tokens (
	hash       BYTEA PRIMARY KEY,
	grant_id   TEXT NOT NULL REFERENCES grants ON DELETE CASCADE,
	expires_at BIGINT NOT NULL
);
CREATE INDEX tokens_grant ON tokens (grant_id);

CREATE TABLE consents (
	account_id TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	client_id  TEXT NOT NULL,
	scope      TEXT NOT NULL,
	PRIMARY KEY (account_id, client_id, scope)
);
