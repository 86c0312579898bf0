-- One row, written when the metastore is first opened.
CREATE TABLE metastore (
    version BIGINT NOT NULL,
    next_id BIGINT NOT NULL,
    secret TEXT NOT NULL
);

-- Objects, dropped tables, principals, tokens and saved items, each as JSON. Look-ups run on the snapshot in memory.
CREATE TABLE entries (
    id BIGINT PRIMARY KEY,
    body TEXT NOT NULL
);

-- Commits of several tables that have begun and not finished.
CREATE TABLE intents (
    id BIGINT PRIMARY KEY,
    payload TEXT NOT NULL
);
