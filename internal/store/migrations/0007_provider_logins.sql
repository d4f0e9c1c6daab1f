-- +goose Up
-- +goose StatementBegin
-- A login at another provider. statement holds its claims and refresh token, sealed.
CREATE TABLE provider_logins (
	id           TEXT PRIMARY KEY,
	account_id   TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	provider     TEXT NOT NULL,
	subject      TEXT NOT NULL,
	sid          TEXT NOT NULL,
	statement    BYTEA NOT NULL,
	started_at   BIGINT NOT NULL,
	refreshes    BIGINT NOT NULL DEFAULT 0,
	leased_until BIGINT NOT NULL DEFAULT 0,
	-- Set by a back-channel logout. The row stays for the grants that outlive a logout.
	logged_out   BOOLEAN NOT NULL DEFAULT FALSE
);
CREATE INDEX provider_logins_account ON provider_logins (account_id);
CREATE INDEX provider_logins_subject ON provider_logins (subject);
CREATE INDEX provider_logins_sid ON provider_logins (sid);

-- The login that a session came of, and a digest of the admit and role lines that it was
-- last held to. Both are empty for a user of a backend.
ALTER TABLE sessions ADD COLUMN provider_login TEXT NOT NULL DEFAULT '';
ALTER TABLE sessions ADD COLUMN provider_rules TEXT NOT NULL DEFAULT '';

-- For an account that is filed under a provider's sub, the id that id_claim gives.
ALTER TABLE accounts ADD COLUMN stable_id TEXT;
CREATE INDEX accounts_stable_id ON accounts (stable_id) WHERE stable_id IS NOT NULL;
-- +goose StatementEnd
