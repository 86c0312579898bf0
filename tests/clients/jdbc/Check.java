import java.lang.reflect.InvocationTargetException;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.StringJoiner;

/** Usage: Check URL CLASS.METHOD [TEXT...]. Runs one check on a new connection, and fails by throwing. */
final class Check {
    interface Action {
        void run() throws SQLException;
    }

    /** The arguments after the check's name. */
    static List<String> texts;

    private Check() {}

    public static void main(String[] arguments) throws Throwable {
        String[] name = arguments[1].split("\\.");
        texts = List.of(arguments).subList(2, arguments.length);
        try (Connection connection = DriverManager.getConnection(arguments[0])) {
            Class.forName(name[0]).getDeclaredMethod(name[1], Connection.class).invoke(null, connection);
        } catch (InvocationTargetException failed) {
            throw failed.getCause();
        }
    }

    static void run(Connection connection, String... statements) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            for (String text : statements) {
                statement.execute(text);
            }
        }
    }

    static List<String> rows(Connection connection, String query) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            return rows(statement.executeQuery(query));
        }
    }

    /** Each row as one line, of the named columns or else of all. */
    static List<String> rows(ResultSet result, String... columns) throws SQLException {
        try (result) {
            List<String> lines = new ArrayList<>();
            while (result.next()) {
                StringJoiner line = new StringJoiner("|");
                int width = columns.length > 0 ? columns.length : result.getMetaData().getColumnCount();
                for (int n = 0; n < width; n++) {
                    line.add(result.getString(columns.length > 0 ? result.findColumn(columns[n]) : n + 1));
                }
                lines.add(line.toString());
            }
            return lines;
        }
    }

    static void equal(Object found, Object expected) {
        if (!Objects.deepEquals(found, expected)) {
            throw new AssertionError("expected " + expected + ", found " + found);
        }
    }

    static void lines(List<String> found, String... expected) {
        equal(found, List.of(expected));
    }

    static void includes(List<String> found, String... expected) {
        if (!found.containsAll(List.of(expected))) {
            throw new AssertionError("expected " + List.of(expected) + " among " + found);
        }
    }

    static void fails(String sqlstate, Action action) {
        try {
            action.run();
        } catch (SQLException error) {
            if (!sqlstate.equals(error.getSQLState())) {
                throw new AssertionError("expected " + sqlstate + ", found " + error.getSQLState(), error);
            }
            return;
        }
        throw new AssertionError("expected " + sqlstate + ", but it succeeded");
    }
}
