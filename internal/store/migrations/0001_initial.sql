-- Times are Unix milliseconds. Lists and records that no query looks into are JSON.
-- Each file is one statement to goose, which takes megabytes to split one.

-- +goose Up
-- +goose StatementBegin
CREATE TABLE settings (
	name  TEXT PRIMARY KEY,
	value TEXT NOT NULL
);

CREATE TABLE accounts (
	id         TEXT PRIMARY KEY,
	backend    TEXT NOT NULL,
	backend_id TEXT NOT NULL,
	-- NULL once the name has passed to another account.
	username   TEXT UNIQUE,
	result     TEXT NOT NULL,
	disabled   BOOLEAN NOT NULL DEFAULT FALSE,
	checked_at BIGINT NOT NULL,
	login_at   BIGINT NOT NULL DEFAULT 0,
	failure_at BIGINT NOT NULL DEFAULT 0,
	failure    TEXT NOT NULL DEFAULT '',
	-- No login that began before this may open a session.
	revoked_at BIGINT NOT NULL DEFAULT 0,
	UNIQUE (backend, backend_id)
);

CREATE TABLE local_users (
	id            TEXT PRIMARY KEY,
	username      TEXT NOT NULL UNIQUE,
	properties    TEXT NOT NULL,
	password_hash TEXT NOT NULL,
	administrator BOOLEAN NOT NULL
);

CREATE TABLE factors (
	id         TEXT PRIMARY KEY,
	account_id TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	method     TEXT NOT NULL,
	name       TEXT NOT NULL,
	sealed     BYTEA NOT NULL,
	last_step  BIGINT NOT NULL,
	created_at BIGINT NOT NULL
);
CREATE INDEX factors_account ON factors (account_id);

CREATE TABLE recovery_codes (
	account_id TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	hash       BYTEA NOT NULL,
	PRIMARY KEY (account_id, hash)
);

CREATE TABLE sessions (
	id         TEXT PRIMARY KEY,
	account_id TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	started_at BIGINT NOT NULL,
	seen_at    BIGINT NOT NULL,
	checked_at BIGINT NOT NULL,
	-- 0 for a browser's session, whose limits are those of the configuration.
	expires_at BIGINT NOT NULL,
	result     TEXT NOT NULL,
	attempt    TEXT NOT NULL,
	proof      TEXT NOT NULL,
	user_agent TEXT NOT NULL
);
CREATE INDEX sessions_account ON sessions (account_id);
CREATE INDEX sessions_due ON sessions (expires_at, checked_at);

-- The applications and clients that a session has been admitted to.
CREATE TABLE session_places (
	session_id  TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
	application TEXT NOT NULL,
	PRIMARY KEY (session_id, application)
);

CREATE TABLE personal_tokens (
	hash       BYTEA PRIMARY KEY,
	session_id TEXT NOT NULL UNIQUE REFERENCES sessions ON DELETE CASCADE,
	name       TEXT NOT NULL,
	origins    TEXT NOT NULL,
	used_at    BIGINT NOT NULL DEFAULT 0
);

CREATE TABLE trusted_browsers (
	id         TEXT PRIMARY KEY,
	account_id TEXT NOT NULL REFERENCES accounts ON DELETE CASCADE,
	tag        TEXT NOT NULL UNIQUE,
	method     TEXT NOT NULL,
	address    TEXT NOT NULL,
	user_agent TEXT NOT NULL,
	seen_at    BIGINT NOT NULL,
	created_at BIGINT NOT NULL,
	expires_at BIGINT NOT NULL
);
CREATE INDEX trusted_browsers_account ON trusted_browsers (account_id);

-- Kept only where the operator allows logins while a backend is down.
CREATE TABLE outage_passwords (
	backend    TEXT NOT NULL,
	backend_id TEXT NOT NULL,
	guess_key  TEXT NOT NULL,
	username   TEXT NOT NULL,
	typed_name TEXT NOT NULL,
	properties TEXT NOT NULL,
	hash       TEXT NOT NULL,
	login_at   BIGINT NOT NULL,
	expires_at BIGINT NOT NULL,
	PRIMARY KEY (backend, backend_id)
);
CREATE INDEX outage_passwords_username ON outage_passwords (username);
CREATE INDEX outage_passwords_typed_name ON outage_passwords (typed_name);

CREATE TABLE session_cookies (
	hash       BYTEA PRIMARY KEY,
	session_id TEXT NOT NULL REFERENCES sessions ON DELETE CASCADE,
	origin     TEXT NOT NULL,
	proof      TEXT NOT NULL,
	issued_at  BIGINT NOT NULL
);
CREATE INDEX session_cookies_session ON session_cookies (session_id);

CREATE TABLE one_time (
	hash       BYTEA PRIMARY KEY,
	kind       TEXT NOT NULL,
	account_id TEXT REFERENCES accounts ON DELETE CASCADE,
	sealed     BYTEA NOT NULL,
	expires_at BIGINT NOT NULL
);
CREATE INDEX one_time_account ON one_time (account_id);

CREATE TABLE failures (
	counter    TEXT PRIMARY KEY,
	count      INTEGER NOT NULL,
	last_at    BIGINT NOT NULL,
	expires_at BIGINT NOT NULL
);

-- The guesses that are being tried, and which node has which job. Only a store that nodes share has any.
CREATE TABLE leases (
	id         TEXT PRIMARY KEY,
	counter    TEXT NOT NULL,
	expires_at BIGINT NOT NULL
);

CREATE TABLE audit (
	id          INTEGER PRIMARY KEY,
	at          BIGINT NOT NULL,
	kind        TEXT NOT NULL,
	account_id  TEXT NOT NULL,
	username    TEXT NOT NULL,
	backend     TEXT NOT NULL,
	address     TEXT NOT NULL,
	application TEXT NOT NULL,
	actor       TEXT NOT NULL,
	reason      TEXT NOT NULL,
	detail      TEXT NOT NULL
);
CREATE INDEX audit_at ON audit (at);
CREATE INDEX audit_account ON audit (account_id, id);
-- +goose StatementEnd
