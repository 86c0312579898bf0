import java.io.IOException;
import java.io.StringReader;
import java.io.StringWriter;
import java.math.BigDecimal;
import java.sql.Connection;
import java.sql.Date;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Savepoint;
import java.sql.Statement;
import java.sql.Timestamp;
import java.sql.Types;
import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.OffsetDateTime;
import java.util.Arrays;
import java.util.Calendar;
import java.util.List;
import java.util.TimeZone;
import org.postgresql.PGConnection;
import org.postgresql.PGResultSetMetaData;
import org.postgresql.copy.CopyManager;

/** What an application does through pgJDBC. */
final class Statements {
    /** The driver names a statement at its fifth run, and asks for binary results from the sixth. */
    private static final int RUNS = 8;

    private Statements() {}

    static void counts(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4, ok boolean)");
        try (Statement statement = connection.createStatement();
                PreparedStatement update = connection.prepareStatement("\nUPDATE t SET ok = ? WHERE id > ?");
                PreparedStatement delete = connection.prepareStatement("DELETE FROM t WHERE ok = ?")) {
            Check.equal(statement.executeUpdate("INSERT INTO t VALUES (1, false), (2, false), (3, false)"), 3);
            update.setBoolean(1, true);
            update.setInt(2, 1);
            Check.equal(update.executeUpdate(), 2);
            Check.equal(delete.getMetaData(), null);
            Check.equal(delete.getParameterMetaData().getParameterTypeName(1), "bool");
            delete.setBoolean(1, true);
            Check.equal(delete.executeUpdate(), 2);
        }
    }

    /** The driver sends a Sync after about 255 rows, so outside a transaction a longer batch commits in parts. */
    static void batch(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4, name text, price numeric(8,2))");
        int[] counts = insertBatch(connection, 250);
        Check.equal(Arrays.stream(counts).filter(n -> n == 1 || n == Statement.SUCCESS_NO_INFO).count(), 250L);
        Check.lines(Check.rows(connection, "SELECT count(DISTINCT name), sum(price) FROM t"), "250|311.25");
    }

    static void batchInTransaction(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4, name text, price numeric(8,2))");
        connection.setAutoCommit(false);
        insertBatch(connection, 300);
        insertBatch(connection, 300);
        connection.commit();
        Check.lines(Check.rows(connection, "SELECT count(*) FROM t"), "600");
    }

    static void failedBatch(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4 CHECK (id <> 40), name text, price numeric(8,2))");
        Check.fails("23514", () -> insertBatch(connection, 50));
        Check.lines(Check.rows(connection, "SELECT count(*) FROM t"), "0");
    }

    private static int[] insertBatch(Connection connection, int rows) throws SQLException {
        try (PreparedStatement insert = connection.prepareStatement("INSERT INTO t VALUES (?, ?, ?)")) {
            for (int n = 0; n < rows; n++) {
                insert.setInt(1, n);
                insert.setString(2, "row " + n);
                insert.setBigDecimal(3, BigDecimal.valueOf(n, 2));
                insert.addBatch();
            }
            return insert.executeBatch();
        }
    }

    static void fetchSize(Connection connection) throws SQLException {
        connection.setAutoCommit(false);
        try (Statement statement = connection.createStatement()) {
            statement.setFetchSize(100);
            ResultSet result = statement.executeQuery("SELECT id FROM range(1050) ORDER BY id");
            long count = 0;
            while (result.next()) {
                Check.equal(result.getLong(1), count++);
                if (count == 150) {
                    Check.lines(Check.rows(connection, "SELECT 1"), "1");
                }
            }
            Check.equal(count, 1050L);
            statement.setMaxRows(2);
            Check.lines(Check.rows(statement.executeQuery("SELECT id FROM range(9) ORDER BY id")), "0", "1");
        }
        connection.commit();
    }

    static void switchToBinary(Connection connection) throws SQLException {
        Check.run(connection, """
                CREATE TABLE t (a int2, b int4, c int8, d float4, e float8, f numeric(30,10), g boolean, h text,
                    i bytea, j date, k timestamptz, l int4[], m text[], n int4)""");
        Object[] values = {
            -7, Integer.MIN_VALUE, Long.MAX_VALUE, 1.5f, 0.1, new BigDecimal("-12345678901234567890.0000000001"), true,
            "text", new byte[] {0, -1, '\\', '\''}, Date.valueOf("1969-12-31"),
            Timestamp.valueOf("2024-02-29 01:02:03.000456"), new Integer[] {1, null}, new String[] {"a,\"b\\", null},
            null,
        };
        try (PreparedStatement insert = connection.prepareStatement("INSERT INTO t VALUES (?" + ", ?".repeat(13) + ")");
                PreparedStatement select = connection.prepareStatement("SELECT * FROM t WHERE c = ?")) {
            for (int n = 0; n < values.length; n++) {
                insert.setObject(n + 1, values[n]);
            }
            insert.executeUpdate();
            select.setLong(1, Long.MAX_VALUE);
            for (int run = 1; run <= RUNS; run++) {
                ResultSet result = select.executeQuery();
                Check.equal(result.next(), true);
                Check.equal(result.getMetaData().unwrap(PGResultSetMetaData.class).getFormat(2), run > 5 ? 1 : 0);
                for (int n = 0; n < values.length; n++) {
                    boolean isArray = values[n] instanceof Object[];
                    Check.equal(isArray ? result.getArray(n + 1).getArray() : result.getObject(n + 1), values[n]);
                }
            }
        }
    }

    /** Runs in a JVM whose zone is America/New_York, which the driver passes on. */
    static void timeZone(Connection connection) throws SQLException {
        Check.lines(Check.rows(connection, "SHOW TimeZone"), "America/New_York");
        Check.run(connection, "CREATE TABLE t (moment timestamptz, wall timestamp without time zone, day date)");
        Instant moment = Instant.parse("2024-07-01T02:30:00Z");
        LocalDateTime wall = LocalDateTime.parse("2024-03-10T03:30:00");
        try (PreparedStatement insert = connection.prepareStatement("INSERT INTO t VALUES (?, ?, ?)");
                PreparedStatement select = connection.prepareStatement("SELECT * FROM t WHERE moment = ?")) {
            Calendar kolkata = Calendar.getInstance(TimeZone.getTimeZone("Asia/Kolkata"));
            insert.setTimestamp(1, Timestamp.from(moment), kolkata);
            insert.setObject(2, wall);
            insert.setDate(3, Date.valueOf("2024-06-30"));
            insert.executeUpdate();
            select.setTimestamp(1, Timestamp.from(moment));
            for (int run = 0; run < RUNS; run++) {
                ResultSet result = select.executeQuery();
                Check.equal(result.next(), true);
                Check.equal(result.getObject(1, OffsetDateTime.class).toInstant(), moment);
                Check.equal(result.getObject(2, LocalDateTime.class), wall);
                Check.equal(result.getObject(3, LocalDate.class), LocalDate.parse("2024-06-30"));
            }
        }
        Check.lines(Check.rows(connection, "SELECT moment, moment::date FROM t"), "2024-06-30 22:30:00-04|2024-06-30");
    }

    static void alteredTable(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4)", "INSERT INTO t VALUES (1)");
        try (PreparedStatement select = connection.prepareStatement("SELECT * FROM t WHERE id = ?")) {
            select.setInt(1, 1);
            for (int run = 0; run < RUNS; run++) {
                Check.lines(Check.rows(select.executeQuery()), "1");
            }
            Check.run(connection, "ALTER TABLE t ADD COLUMN note text", "UPDATE t SET note = 'new'");
            Check.lines(Check.rows(select.executeQuery()), "1|new");
        }
    }

    static void awkwardTexts(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4, bound text, quoted text)");
        for (int n = 0; n < Check.texts.size(); n++) {
            String text = Check.texts.get(n);
            String literal = "'" + connection.unwrap(PGConnection.class).escapeLiteral(text) + "'";
            String statement = "INSERT INTO t VALUES (?, ?, " + literal + ")";
            try (PreparedStatement insert = connection.prepareStatement(statement)) {
                insert.setInt(1, n);
                insert.setString(2, text);
                insert.executeUpdate();
            }
        }
        Check.equal(Check.rows(connection, "SELECT bound FROM t ORDER BY id"), Check.texts);
        Check.equal(Check.rows(connection, "SELECT quoted FROM t ORDER BY id"), Check.texts);
    }

    static void nulls(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4, name text, seen timestamptz)");
        try (PreparedStatement insert = connection.prepareStatement("INSERT INTO t VALUES (?, ?, ?)");
                PreparedStatement select =
                        connection.prepareStatement("SELECT count(*) FROM t WHERE ? IS NULL OR name = ?")) {
            insert.setNull(1, Types.INTEGER);
            insert.setString(2, null);
            insert.setNull(3, Types.TIMESTAMP);
            Check.equal(insert.executeUpdate(), 1);
            select.setString(1, null);
            select.setString(2, null);
            Check.lines(Check.rows(select.executeQuery()), "1");
        }
    }

    static void transactions(Connection connection) throws SQLException {
        Check.run(connection, "CREATE TABLE t (id int4 NOT NULL)");
        connection.setTransactionIsolation(Connection.TRANSACTION_READ_COMMITTED);
        Check.equal(connection.getTransactionIsolation() == Connection.TRANSACTION_NONE, false);
        connection.setAutoCommit(false);
        Check.run(connection, "SET extra_float_digits = 3", "INSERT INTO t VALUES (1)");
        Savepoint savepoint = connection.setSavepoint();
        Check.fails("23502", () -> Check.run(connection, "INSERT INTO t VALUES (NULL)"));
        connection.rollback(savepoint);
        connection.commit();
        connection.setReadOnly(true);
        Check.fails("25006", () -> Check.run(connection, "DELETE FROM t"));
        connection.rollback();
        Check.lines(Check.rows(connection, "SELECT id FROM t"), "1");
    }

    static void poolChecks(Connection connection) throws SQLException {
        Check.equal(connection.isValid(30), true);
        Check.equal(connection.getSchema(), "default");
        Check.run(connection, "CREATE SCHEMA other", "CREATE TABLE other.t (id int4)");
        connection.setSchema("other");
        Check.equal(connection.getSchema(), "other");
        Check.equal(Check.rows(connection, "SELECT * FROM t"), List.of());
        connection.setClientInfo("ApplicationName", "it's a \\ pool");
        Check.equal(connection.getClientInfo("ApplicationName"), "it's a \\ pool");
    }

    static void queryTimeout(Connection connection) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            statement.setQueryTimeout(1);
            String endless = "SELECT count(*) FROM range(1000000000000) WHERE random() < 0.5";
            Check.fails("57014", () -> statement.execute(endless));
        }
        Check.lines(Check.rows(connection, "SELECT 1"), "1");
    }

    static void copy(Connection connection) throws SQLException, IOException {
        Check.run(connection, "CREATE TABLE t (id int4, name text)");
        CopyManager copier = connection.unwrap(PGConnection.class).getCopyAPI();
        String csv = "1,\"a,\"\"b\"\n2,\n3,\"\"\n";
        Check.equal(copier.copyIn("COPY t FROM STDIN WITH (FORMAT csv)", new StringReader(csv)), 3L);
        StringWriter copied = new StringWriter();
        Check.equal(copier.copyOut("COPY (SELECT * FROM t ORDER BY id) TO STDOUT CSV", copied), 3L);
        Check.equal(copied.toString(), csv);
    }
}
