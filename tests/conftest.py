from valleyfill.processes import process

process.prepare()
