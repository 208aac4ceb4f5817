import type { Client } from '@libsql/client/http'
import { count, desc, eq, sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/libsql/http'
import { integer, sqliteTable, text } from 'drizzle-orm/sqlite-core'
import { type Action, expectThat } from './action.ts'

/** A small shop on Drizzle. Each page awaits its queries in turn, as most code does. */

const PRODUCTS = 2000
const CATEGORIES = 20
const PAGE = 24

export const SHOP_SCHEMA = `
  CREATE TABLE products (id INTEGER PRIMARY KEY, category INTEGER, name TEXT, price INTEGER, stock INTEGER);
  CREATE INDEX products_by_category ON products (category);
  CREATE TABLE reviews (id INTEGER PRIMARY KEY, product INTEGER REFERENCES products, body TEXT);
  CREATE INDEX reviews_by_product ON reviews (product);
  CREATE TABLE orders (id INTEGER PRIMARY KEY, total INTEGER);
  CREATE TABLE lines (id INTEGER PRIMARY KEY, "order" INTEGER REFERENCES orders, product INTEGER REFERENCES products);
  WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ${PRODUCTS})
  INSERT INTO products SELECT i, i % ${CATEGORIES}, 'Product ' || i, 100 + i, 1000000 FROM n;
  INSERT INTO reviews (product, body)
  SELECT products.id, 'A review of ' || name FROM products, (VALUES (1), (2), (3));`

const id = { id: integer().primaryKey() }
const products = sqliteTable('products', {
  ...id,
  category: integer().notNull(),
  name: text().notNull(),
  price: integer().notNull(),
  stock: integer().notNull(),
})
const reviews = sqliteTable('reviews', { ...id, product: integer(), body: text() })
const orders = sqliteTable('orders', { ...id, total: integer() })
const lines = sqliteTable('lines', { ...id, order: integer(), product: integer() })

export function shopActions(client: Client): Action[] {
  const db = drizzle(client)
  let chosen = 1
  const listing = async (): Promise<void> => {
    chosen = 1 + ((chosen * 37) % PRODUCTS)
    const inCategory = eq(products.category, chosen % CATEGORIES)
    const page = await db
      .select()
      .from(products)
      .where(inCategory)
      .orderBy(desc(products.price))
      .limit(PAGE)
    const [all] = await db.select({ count: count() }).from(products).where(inCategory)
    expectThat(page.length === PAGE && all?.count === PRODUCTS / CATEGORIES, 'the listing is short')
  }
  const productPage = async (): Promise<void> => {
    const [product] = await db.select().from(products).where(eq(products.id, chosen))
    const said = await db.select().from(reviews).where(eq(reviews.product, chosen))
    const similar = await db
      .select()
      .from(products)
      .where(eq(products.category, product?.category ?? -1))
      .limit(4)
    expectThat(said.length === 3 && similar.length === 4, 'the product page is short')
  }
  const checkout = (): Promise<void> =>
    db.transaction(async (inside) => {
      const isChosen = eq(products.id, chosen)
      const [product] = await inside.select().from(products).where(isChosen)
      const [order] = await inside.insert(orders).values({ total: product?.price }).returning()
      await inside.insert(lines).values({ order: order?.id, product: chosen })
      await inside.update(products).set({ stock: sql`stock - 1` }).where(isChosen)
      expectThat(order?.total === 100 + chosen, 'the order has the wrong total')
    })
  return [
    { name: 'Listing', run: listing },
    { name: 'Product page', run: productPage },
    { name: 'Checkout', run: checkout },
  ]
}
