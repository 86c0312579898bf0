import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.List;

/** What a schema browser asks DatabaseMetaData, of the tables that `database.SHOP` makes. */
final class Browsing {
    private Browsing() {}

    static void server(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        Check.equal(metadata.getDatabaseMajorVersion(), 15);
        Check.equal(metadata.getUserName(), "admin");
        Check.equal(metadata.getMaxTableNameLength() >= 63, true);
        Check.equal(metadata.getSQLKeywords().isEmpty(), false);
        Check.equal(metadata.getDefaultTransactionIsolation() == Connection.TRANSACTION_NONE, false);
        Check.includes(Check.rows(metadata.getCatalogs()), connection.getCatalog());
        Check.includes(Check.rows(metadata.getSchemas(), "TABLE_SCHEM"), "default", "information_schema", "pg_catalog");
    }

    static void types(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        Check.includes(Check.rows(metadata.getTypeInfo(), "TYPE_NAME", "DATA_TYPE"), "int4|4", "text|12", "_text|2003");
        Check.equal(Check.rows(metadata.getUDTs(null, "default", "none%", null)), List.of());
    }

    static void tables(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        String[] kinds = {"TABLE", "VIEW"};
        Check.lines(
                Check.rows(metadata.getTables(null, "default", "%", kinds), "TABLE_NAME", "TABLE_TYPE", "REMARKS"),
                "customers|TABLE|Who buys", "orders|TABLE|null", "big_orders|VIEW|null");
        String escaped = "big" + metadata.getSearchStringEscape() + "_%";
        Check.lines(Check.rows(metadata.getTables(null, null, escaped, null), "TABLE_NAME"), "big_orders");
    }

    static void columns(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        Check.lines(
                Check.rows(metadata.getColumns(null, "default", "orders", "%"),
                        "ORDINAL_POSITION", "COLUMN_NAME", "TYPE_NAME", "DATA_TYPE", "IS_NULLABLE"),
                "1|id|int8|-5|NO", "2|customer_id|int4|4|YES", "3|amount|numeric|2|YES", "4|placed|timestamptz|93|YES",
                "5|tags|_text|2003|YES");
        Check.lines(
                Check.rows(metadata.getColumns(null, null, "%orders", "amount"),
                        "TABLE_NAME", "COLUMN_SIZE", "DECIMAL_DIGITS"),
                "big_orders|10|2", "orders|10|2");
        Check.lines(Check.rows(metadata.getColumns(null, null, "customers", "name"), "REMARKS"), "In full");
    }

    static void keys(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        Check.lines(
                Check.rows(metadata.getPrimaryKeys(null, "default", "orders"), "COLUMN_NAME", "KEY_SEQ", "PK_NAME"),
                "id|1|orders_pk");
        String[] link = {"FKTABLE_NAME", "FKCOLUMN_NAME", "PKTABLE_NAME", "PKCOLUMN_NAME", "FK_NAME"};
        String expected = "orders|customer_id|customers|id|orders_customer";
        Check.lines(Check.rows(metadata.getImportedKeys(null, "default", "orders"), link), expected);
        Check.lines(Check.rows(metadata.getExportedKeys(null, "default", "customers"), link), expected);
    }

    static void indexes(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        Check.lines(
                Check.rows(metadata.getIndexInfo(null, "default", "orders", false, true), "INDEX_NAME", "COLUMN_NAME"),
                "orders_pk|id");
        Check.lines(
                Check.rows(metadata.getBestRowIdentifier(null, "default", "orders", 0, false), "COLUMN_NAME"), "id");
    }

    static void privileges(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        Check.includes(
                Check.rows(metadata.getTablePrivileges(null, "default", "orders"), "GRANTEE", "PRIVILEGE"),
                "admin|SELECT");
        Check.includes(
                Check.rows(metadata.getColumnPrivileges(null, "default", "orders", "id"), "GRANTEE", "PRIVILEGE"),
                "admin|SELECT");
    }

    static void routines(Connection connection) throws SQLException {
        DatabaseMetaData metadata = connection.getMetaData();
        Check.lines(Check.rows(metadata.getFunctions(null, "default", "%"), "FUNCTION_NAME"), "twice");
        Check.includes(
                Check.rows(metadata.getFunctionColumns(null, "default", "twice", "%"), "COLUMN_NAME", "TYPE_NAME"),
                "n|int4");
        Check.lines(Check.rows(metadata.getProcedures(null, "default", "%")));
    }

    static void results(Connection connection) throws SQLException {
        try (Statement statement = connection.createStatement()) {
            ResultSetMetaData columns = statement.executeQuery("SELECT id, amount AS total FROM orders").getMetaData();
            Check.equal(columns.getColumnTypeName(1), "int8");
            Check.equal(columns.isAutoIncrement(1), false);
            Check.equal(columns.getColumnLabel(2), "total");
            Check.equal(List.of(columns.getPrecision(2), columns.getScale(2)), List.of(10, 2));
        }
    }
}
