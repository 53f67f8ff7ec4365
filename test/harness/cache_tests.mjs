// Runs the public suite http-cache-tests through forward proxies, and prints the results as JSON.
//
//     node cache_tests.mjs NODE_MODULES PROXY_PORT...
//
// The suite expects a reverse proxy, so its request lines are made absolute here. Request n of each
// test goes to proxy n, round the list. Its server runs in this process, on loopback only.

import http from 'node:http'
import { once } from 'node:events'
import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'

console.log = console.error // the suite logs, and standard output is for the results

const [modules, ...ports] = process.argv.slice(2)
const fetch = createRequire(`${modules}/`)('node-fetch')
const load = name => import(pathToFileURL(`${modules}/http-cache-tests/${name}.mjs`))

class ProxyAgent extends http.Agent {
  constructor (port) {
    super()
    this.proxy = { host: '127.0.0.1', port }
  }

  addRequest (request, options) {
    request.path = `http://${request.getHeader('host')}${request.path}`
    super.addRequest(request, { ...options, ...this.proxy })
  }
}

const agents = ports.map(port => new ProxyAgent(port))

// A request without a number sets up a test or reads its state, and goes straight to the server.
function fetchThroughProxy (url, init = {}) {
  const number = new Map(init.headers).get('Req-Num')
  return fetch(url, { ...init, agent: number && agents[(number - 1) % agents.length] })
}

async function startServer () {
  const handlers = {}
  for (const name of ['config', 'state', 'test']) {
    handlers[name] = (await load(`server/handle-${name}`)).default
  }
  const server = http.createServer((request, response) => {
    const [, name, ...rest] = request.url.split('?')[0].split('/')
    if (name in handlers) handlers[name](rest, request, response)
    else response.writeHead(404).end()
  })
  await once(server.listen({ host: '127.0.0.1', port: 0, backlog: 1024 }), 'listening')
  return `http://127.0.0.1:${server.address().port}`
}

const config = await load('client/config')
const { makeCacheTest, testResults } = await load('client/test')
const tests = (await load('tests/index')).default.flatMap(group => group.tests)
  .filter(test => !test.browser_only && !test.cdn_only)
config.setFetch(fetchThroughProxy)
config.setBaseUrl(await startServer())

// Lifetimes in the suite are as short as two seconds, so only a few tests talk at any one time. One
// that pauses gives up its place.
const running = []
for (const test of tests) {
  running.push(makeCacheTest(test))
  await Promise.race([running.at(-1), new Promise(resolve => setTimeout(resolve, 15))])
}
await Promise.all(running)

const results = tests.map(({ id, name, kind = 'required', depends_on: needs = [] }) =>
  ({ id, name, kind, needs, failure: testResults[id] === true ? null : testResults[id].join(': ') }))
process.stdout.write(JSON.stringify(results), () => process.exit())
