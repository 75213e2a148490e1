# Needs the groups `research`, `writer` and `checker`. Run it with: creel workflow run article topic=otters
description: Research a topic, write it up, check the facts, and publish once you agree.

inputs:
  topic:
    description: What the article is about.

steps:
  research:
    group: research
    agent: Research {{topic}} on the web. Note each fact with its source.
    outputs: [notes.md]
    retries: 1

  write:
    needs: [research]
    group: writer
    agent: Write 300 words on {{topic}}, from the notes alone. End with the article's first paragraph.
    outputs: [article.md]
    judge: checker
    accept:
      - Every fact in article.md stands in the notes.

  approve:
    needs: [write]
    ask: |
      The article on {{topic}} has passed its fact check. Publish it?

      {{write}}
    choices: [Publish, Drop]
    timeout: 2 days

  publish:
    needs: [write, approve]
    if: approve == Publish
    group: writer
    script: |
      mkdir -p /workspace/published
      cp in/write/article.md "/workspace/published/$(date +%F).md"
      cp in/write/article.md .
      echo "Published: $IN_TOPIC"
    outputs: [article.md]
