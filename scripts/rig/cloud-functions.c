/*
** A SQLite extension for the sqld behind the Turso Cloud double. Turso Cloud loads SQLean, which
** replaces functions that libSQL also has. These replacements differ from libSQL's in the same ways.
*/
#include <ctype.h>
#include <math.h>
#include <sqlite3ext.h>
#include <string.h>
SQLITE_EXTENSION_INIT1

#define COUNT(array) (sizeof(array) / sizeof(*(array)))
#define PURE (SQLITE_UTF8 | SQLITE_DETERMINISTIC | SQLITE_INNOCUOUS)

static int is_number(sqlite3_value *value) {
  int type = sqlite3_value_numeric_type(value);
  return type == SQLITE_INTEGER || type == SQLITE_FLOAT;
}

static double to_radians(double x) { return x * (M_PI / 180); }
static double to_degrees(double x) { return x * (180 / M_PI); }

static const struct Unary {
  const char *name;
  double (*apply)(double);
} UNARY[] = {
    {"sqrt", sqrt},   {"exp", exp},     {"ln", log},       {"log", log10},
    {"sin", sin},     {"cos", cos},     {"tan", tan},      {"asin", asin},
    {"acos", acos},   {"atan", atan},   {"sinh", sinh},    {"cosh", cosh},
    {"tanh", tanh},   {"floor", floor}, {"ceil", ceil},    {"radians", to_radians},
    {"degrees", to_degrees},
};

/* Anything but a number gives NULL, where libSQL reads it as 0. */
static void unary(sqlite3_context *context, int count, sqlite3_value **args) {
  const struct Unary *function = sqlite3_user_data(context);
  if (is_number(args[0]))
    sqlite3_result_double(context, function->apply(sqlite3_value_double(args[0])));
}

static void power(sqlite3_context *context, int count, sqlite3_value **args) {
  if (is_number(args[0]) && is_number(args[1]))
    sqlite3_result_double(context, pow(sqlite3_value_double(args[0]), sqlite3_value_double(args[1])));
}

/* Empty strings are kept, where libSQL drops them. */
static void concat_ws(sqlite3_context *context, int count, sqlite3_value **args) {
  if (count < 2 || sqlite3_value_type(args[0]) == SQLITE_NULL) return;
  sqlite3_str *joined = sqlite3_str_new(0);
  const unsigned char *separator = (const unsigned char *)"";
  for (int at = 1; at < count; at++) {
    if (sqlite3_value_type(args[at]) == SQLITE_NULL) continue;
    sqlite3_str_appendf(joined, "%s%s", separator, sqlite3_value_text(args[at]));
    separator = sqlite3_value_text(args[0]);
  }
  char *text = sqlite3_str_finish(joined);
  sqlite3_result_text(context, text ? text : "", -1, SQLITE_TRANSIENT);
  sqlite3_free(text);
}

/* The text ends at its first NUL, where libSQL keeps the rest. */
static void ltrim(sqlite3_context *context, int count, sqlite3_value **args) {
  const char *text = count > 0 ? (const char *)sqlite3_value_text(args[0]) : 0;
  const char *dropped = count > 1 ? (const char *)sqlite3_value_text(args[1]) : " ";
  if (text && dropped) sqlite3_result_text(context, text + strspn(text, dropped), -1, SQLITE_TRANSIENT);
}

/* H and W do not separate two letters of one code, where in libSQL they do. */
static void soundex(sqlite3_context *context, int count, sqlite3_value **args) {
  static const char CODES[] = "0123012-02245501262301-202";
  char code[] = "0000", previous = 0;
  int length = 0;
  for (const unsigned char *at = sqlite3_value_text(args[0]); at && *at && length < 4; at++) {
    if (!isalpha(*at)) continue;
    char digit = CODES[toupper(*at) - 'A'];
    if (length == 0) code[length++] = toupper(*at);
    else if (digit > '0' && digit != previous) code[length++] = digit;
    if (digit != '-') previous = digit;
  }
  sqlite3_result_text(context, code, -1, SQLITE_TRANSIENT);
}

static void constant(sqlite3_context *context, int count, sqlite3_value **args) {
  sqlite3_result_text(context, sqlite3_user_data(context), -1, SQLITE_STATIC);
}

/* generate_series(start, stop, step) always runs from start up to stop, where libSQL can count down. */
typedef struct {
  sqlite3_vtab_cursor base;
  sqlite3_int64 value, bounds[3];
} Series;

static int series_connect(sqlite3 *db, void *data, int count, const char *const *args,
                          sqlite3_vtab **table, char **error) {
  *table = memset(sqlite3_malloc(sizeof **table), 0, sizeof **table);
  sqlite3_vtab_config(db, SQLITE_VTAB_INNOCUOUS);
  return sqlite3_declare_vtab(db, "CREATE TABLE x (value, start HIDDEN, stop HIDDEN, step HIDDEN)");
}

static int series_disconnect(sqlite3_vtab *table) { return sqlite3_free(table), SQLITE_OK; }

static int series_plan(sqlite3_vtab *table, sqlite3_index_info *plan) {
  for (int at = 0; at < plan->nConstraint; at++) {
    int column = plan->aConstraint[at].iColumn;
    if (column < 1 || plan->aConstraint[at].op != SQLITE_INDEX_CONSTRAINT_EQ) continue;
    if (!plan->aConstraint[at].usable) return SQLITE_CONSTRAINT;
    plan->aConstraintUsage[at].argvIndex = column;
  }
  return SQLITE_OK;
}

static int series_open(sqlite3_vtab *table, sqlite3_vtab_cursor **cursor) {
  *cursor = memset(sqlite3_malloc(sizeof(Series)), 0, sizeof(Series));
  return SQLITE_OK;
}

static int series_close(sqlite3_vtab_cursor *cursor) { return sqlite3_free(cursor), SQLITE_OK; }

static int series_start(sqlite3_vtab_cursor *cursor, int plan, const char *text, int count,
                        sqlite3_value **args) {
  static const sqlite3_int64 USUAL[] = {0, 0xffffffff, 1};
  Series *series = (Series *)cursor;
  for (int at = 0; at < 3; at++)
    series->bounds[at] = at < count ? sqlite3_value_int64(args[at]) : USUAL[at];
  series->value = series->bounds[0];
  return SQLITE_OK;
}

static int series_next(sqlite3_vtab_cursor *cursor) {
  Series *series = (Series *)cursor;
  series->value += series->bounds[2] > 0 ? series->bounds[2] : 1;
  return SQLITE_OK;
}

static int series_ended(sqlite3_vtab_cursor *cursor) {
  return ((Series *)cursor)->value > ((Series *)cursor)->bounds[1];
}

static int series_column(sqlite3_vtab_cursor *cursor, sqlite3_context *context, int column) {
  Series *series = (Series *)cursor;
  sqlite3_result_int64(context, column == 0 ? series->value : series->bounds[column - 1]);
  return SQLITE_OK;
}

static int series_rowid(sqlite3_vtab_cursor *cursor, sqlite3_int64 *rowid) {
  *rowid = ((Series *)cursor)->value;
  return SQLITE_OK;
}

static const sqlite3_module SERIES = {
    .xConnect = series_connect, .xBestIndex = series_plan, .xDisconnect = series_disconnect,
    .xOpen = series_open,       .xClose = series_close,    .xFilter = series_start,
    .xNext = series_next,       .xEof = series_ended,      .xColumn = series_column,
    .xRowid = series_rowid,
};

int sqlite3_extension_init(sqlite3 *db, char **error, const sqlite3_api_routines *api) {
  SQLITE_EXTENSION_INIT2(api);
  for (size_t at = 0; at < COUNT(UNARY); at++)
    sqlite3_create_function(db, UNARY[at].name, 1, PURE, (void *)&UNARY[at], unary, 0, 0);
  sqlite3_create_function(db, "power", 2, PURE, 0, power, 0, 0);
  sqlite3_create_function(db, "concat_ws", -1, PURE, 0, concat_ws, 0, 0);
  sqlite3_create_function(db, "ltrim", -1, PURE, 0, ltrim, 0, 0);
  sqlite3_create_function(db, "soundex", 1, PURE, 0, soundex, 0, 0);
  sqlite3_create_function(db, "sqlean_version", 0, PURE, "0.24.1", constant, 0, 0);
  /* These two stand for whatever an origin has that Nearside has never heard of. */
  sqlite3_create_function(db, "vendor_function", 0, PURE, "from the host", constant, 0, 0);
  sqlite3_create_module(db, "vendor_table", &SERIES, 0);
  return sqlite3_create_module(db, "generate_series", &SERIES, 0);
}
