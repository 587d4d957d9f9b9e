from valleyfill import process

process.prepare()
