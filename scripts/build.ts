import { join, relative } from 'node:path'
import { compile, ROOT } from './compile.ts'

const outfile = process.argv[2] ?? join(ROOT, 'dist', 'nearside')
await compile(outfile)
console.log(`Built ${relative('.', outfile)}`)
