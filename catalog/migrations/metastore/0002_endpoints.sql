-- What several endpoints need to share a catalog. On SQLite these tables stay empty. Times are microseconds since 1970.

-- `tick` counts the commits to tables. `redefined` is the tick of the last one that changed a table's definition.
ALTER TABLE metastore ADD COLUMN tick BIGINT NOT NULL DEFAULT 0;
ALTER TABLE metastore ADD COLUMN redefined BIGINT NOT NULL DEFAULT 0;

-- The entries that each recent version of the catalog wrote or deleted.
CREATE TABLE changes (
    version BIGINT NOT NULL,
    id BIGINT NOT NULL,
    PRIMARY KEY (version, id)
);

-- No open transaction of the endpoint reads from before the tick `horizon`, or began before `busy_since`.
CREATE TABLE endpoints (
    id BIGINT PRIMARY KEY,
    expires_at BIGINT NOT NULL,
    horizon BIGINT NOT NULL,
    busy_since BIGINT NOT NULL
);

CREATE TABLE leases (
    name TEXT PRIMARY KEY,
    id BIGINT NOT NULL UNIQUE,
    holder BIGINT NOT NULL REFERENCES endpoints ON DELETE CASCADE,
    asked BIGINT NOT NULL DEFAULT 0
);

-- Commits under way. Each time that one is taken up to be settled, `attempt` grows.
CREATE TABLE claims (
    id BIGINT PRIMARY KEY,
    holder BIGINT NOT NULL REFERENCES endpoints,
    attempt BIGINT NOT NULL DEFAULT 0,
    began BIGINT NOT NULL,
    intent TEXT
);

-- Each table of a commit. A row with no tick locks its table; one with a tick is kept while a reader may not see it.
CREATE TABLE commits (
    claim BIGINT NOT NULL,
    location TEXT NOT NULL,
    version_before BIGINT,
    redefines BIGINT NOT NULL DEFAULT 0,
    tick BIGINT,
    PRIMARY KEY (claim, location)
);

CREATE UNIQUE INDEX commits_under_way ON commits (location) WHERE tick IS NULL;
CREATE INDEX commits_by_table ON commits (location, tick);

CREATE TABLE workers (
    address TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL
);
