import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.StringJoiner;

/** Usage: GetColumns URL TABLE... Prints a line for each table: the seconds that getColumns took, and its answer. */
final class GetColumns {
    private GetColumns() {}

    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0])) {
            for (int n = 1; n < arguments.length; n++) {
                StringJoiner answer = new StringJoiner(",");
                long start = System.nanoTime();
                try (ResultSet columns = connection.getMetaData().getColumns(null, "default", arguments[n], "%")) {
                    while (columns.next()) {
                        answer.add(columns.getString("COLUMN_NAME") + ":" + columns.getString("TYPE_NAME"));
                    }
                }
                System.out.println((System.nanoTime() - start) / 1e9 + " " + answer);
            }
        }
    }
}
