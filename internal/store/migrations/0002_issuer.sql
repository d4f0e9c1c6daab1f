-- +goose Up
-- +goose StatementBegin
-- One row, which holds all keys.
CREATE TABLE issuer_keys (
	id      INTEGER PRIMARY KEY CHECK (id = 1),
	version BIGINT NOT NULL,
	sealed  BYTEA NOT NULL
);

-- The clients that are not in the configuration.
CREATE TABLE clients (
	id              TEXT PRIMARY KEY,
	version         BIGINT NOT NULL,
	self_registered BOOLEAN NOT NULL,
	sealed          BYTEA NOT NULL
);

CREATE TABLE grants (
	id           TEXT PRIMARY KEY,
	account_id   TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	client_id    TEXT NOT NULL,
	held_session TEXT NOT NULL,
	expires_at   BIGINT NOT NULL
);
CREATE INDEX grants_account ON grants (account_id);
CREATE INDEX grants_client ON grants (client_id, account_id);
CREATE INDEX grants_expiry ON grants (expires_at);

-- Codes, access tokens and refresh tokens. A client's own token has no grant.
CREATE TABLE tokens (
	hash       BYTEA PRIMARY KEY,
	grant_id   TEXT REFERENCES grants ON DELETE CASCADE,
	sealed     BYTEA NOT NULL,
	spent_at   BIGINT NOT NULL DEFAULT 0,
	expires_at BIGINT NOT NULL
);
CREATE INDEX tokens_grant ON tokens (grant_id) WHERE grant_id IS NOT NULL;
CREATE INDEX tokens_expiry ON tokens (expires_at);

CREATE TABLE consents (
	account_id TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	client_id  TEXT NOT NULL,
	items      TEXT NOT NULL,
	since      BIGINT NOT NULL,
	PRIMARY KEY (account_id, client_id)
);
CREATE INDEX consents_client ON consents (client_id);

-- Pushed requests, waiting devices, and the ids of assertions that have been used.
CREATE TABLE issuer_values (
	hash       BYTEA PRIMARY KEY,
	bucket     TEXT NOT NULL,
	sealed     BYTEA NOT NULL,
	expires_at BIGINT NOT NULL
);
CREATE INDEX issuer_values_bucket ON issuer_values (bucket, expires_at);
CREATE INDEX issuer_values_expiry ON issuer_values (expires_at);

-- A row outlives its session. live_session then becomes NULL, however the session ended.
CREATE TABLE logouts (
	session_id TEXT NOT NULL,
	client_id  TEXT NOT NULL,
	subject    TEXT NOT NULL,
	attempts   INTEGER NOT NULL DEFAULT 0,
	-- NULL while the session lasts.
	due_at     BIGINT,
	live_session TEXT REFERENCES sessions ON DELETE SET NULL,
	PRIMARY KEY (session_id, client_id)
);
CREATE INDEX logouts_live ON logouts (live_session, due_at);
CREATE INDEX logouts_due ON logouts (due_at) WHERE due_at IS NOT NULL;
-- +goose StatementEnd
