import { relations, sql } from 'drizzle-orm'
import { integer, real, sqliteTable, text } from 'drizzle-orm/sqlite-core'
import { drizzle } from 'drizzle-orm/sqlite-proxy'

const users = sqliteTable('users', { id: integer().primaryKey(), name: text(), email: text() })
const posts = sqliteTable('posts', {
  id: integer().primaryKey(),
  author: integer(),
  title: text(),
  rating: real(),
})
const schema = {
  users,
  posts,
  ofUsers: relations(users, ({ many }) => ({ posts: many(posts) })),
  ofPosts: relations(posts, ({ one }) => ({
    user: one(users, { fields: [posts.author], references: [users.id] }),
  })),
}

/** The SQL that Drizzle makes for twenty users with their posts. Its one argument is the first id. */
export function relationalSql(): string {
  const db = drizzle(async () => ({ rows: [] }), { schema })
  const query = db.query.users.findMany({
    where: sql`${users.id} >= ?`,
    limit: 20,
    with: { posts: true },
  })
  return query.toSQL().sql.replace(/limit \?$/, 'limit 20')
}
