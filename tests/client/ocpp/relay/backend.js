// A billing backend over TLS: ocpp-rpc in strict mode. It prints its port, and then JSON lines.
// Each line that it reads is a call to make: [charger, action, payload].
const fs = require("node:fs");
const https = require("node:https");
const readline = require("node:readline");
const { RPCServer } = require("ocpp-rpc");

const say = (...words) => console.log(JSON.stringify(words));
const accepted = { status: "Accepted" };
const answers = {
  BootNotification: { ...accepted, currentTime: new Date().toISOString(), interval: 77 },
  StartTransaction: { transactionId: 4711, idTagInfo: accepted },
};
const clients = {};
const rpc = new RPCServer({ protocols: ["ocpp2.0.1", "ocpp1.6"], strictMode: true });
rpc.auth((accept, reject, { password }) => (`${password}` === "secret" ? accept() : reject(401)));
rpc.on("client", (client) => {
  clients[client.identity] = client;
  client.on("strictValidationFailure", ({ error }) => say("fault", error.message));
  client.on("badMessage", ({ error }) => say("fault", error.message));
  client.handle(({ method }) => {
    say(client.identity, method);
    return answers[method] ?? {};
  });
});

const [cert, key] = process.argv.slice(2).map((path) => fs.readFileSync(path));
const server = https.createServer({ cert, key }).on("upgrade", rpc.handleUpgrade);
server.listen(0, "127.0.0.1", () => say(server.address().port));
readline
  .createInterface({ input: process.stdin })
  .on("line", async (line) => {
    const [name, action, payload] = JSON.parse(line);
    say(name, await clients[name].call(action, payload).catch((error) => error.message));
  })
  .on("close", () => process.exit());
